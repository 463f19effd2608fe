// Served without the secret, for an address from before a restart. Once this browser has opened
// the new address, it knows the new secret.

const secret = location.pathname.split("/")[2];

function resume() {
  const latest = localStorage.getItem(`secret ${secret.split("-")[0]}`);
  if (latest && latest !== secret) location.replace(`/v/${latest}/${location.hash}`);
}

document.body.textContent =
  "The viewer has been started again. Open the address that `neuroloom view` printed in another " +
  "tab, and this view continues.";
addEventListener("storage", resume);
resume();
