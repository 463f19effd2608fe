// Asks the viewer's server.

const secret = location.pathname.split("/")[2];

/** It is the same for one run, whenever the viewer was started. */
export const runKey = secret.split("-")[0];

// For resume.js.
localStorage.setItem(`secret ${runKey}`, secret);

export class Stopped extends Error {}

export async function get(name, options) {
  const response = await fetch(name, options).catch(() => {
    throw new Stopped("The viewer has stopped. Start `neuroloom view` again.");
  });
  const answer = await response.json();
  if (response.status === 404 && name === "revision") location.reload();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

export function ask(request) {
  return get("action", { method: "POST", body: JSON.stringify(request), priority: "high" });
}
