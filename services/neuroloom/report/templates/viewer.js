// Replaces the still picture with one that turns, where the browser has WebGL 2.
(() => {
  const element = (id) => document.getElementById(id);
  const canvas = element("viewer");
  const gl = canvas.getContext("webgl2", { preserveDrawingBuffer: true });
  if (!gl) return;
  const scene = JSON.parse(element("scene").textContent);

  const program = gl.createProgram();
  for (const [kind, source] of [
    [gl.VERTEX_SHADER, `#version 300 es
      layout(location = 0) in vec3 point;
      uniform vec4 view; // yaw, pitch, scale in x, scale in y
      out vec3 turned;
      void main() {
        vec2 c = cos(view.xy), s = sin(view.xy);
        vec3 p = vec3(c.x * point.x + s.x * point.z, point.y, c.x * point.z - s.x * point.x);
        turned = vec3(p.x, c.y * p.y + s.y * p.z, c.y * p.z - s.y * p.y);
        gl_Position = vec4(turned * vec3(view.z, -view.w, 0.9), 1);
      }`],
    [gl.FRAGMENT_SHADER, `#version 300 es
      precision highp float;
      in vec3 turned;
      uniform vec3 colour;
      out vec4 pixel;
      void main() {
        vec3 normal = normalize(cross(dFdx(turned), dFdy(turned)));
        pixel = vec4(colour / 255.0 * (0.3 + 0.7 * abs(normal.z)), 1);
      }`],
  ]) {
    const shader = gl.createShader(kind);
    gl.shaderSource(shader, source);
    gl.compileShader(shader);
    gl.attachShader(program, shader);
  }
  gl.linkProgram(program);
  if (!gl.getProgramParameter(program, gl.LINK_STATUS)) return;
  gl.useProgram(program);

  const upload = (target, text) => {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    gl.bindBuffer(target, gl.createBuffer());
    gl.bufferData(target, bytes, gl.STATIC_DRAW);
    return bytes.length;
  };
  const meshes = scene.meshes.map((mesh) => {
    const array = gl.createVertexArray();
    gl.bindVertexArray(array);
    upload(gl.ARRAY_BUFFER, mesh.vertices);
    gl.enableVertexAttribArray(0);
    gl.vertexAttribPointer(0, 3, gl.SHORT, true, 0, 0);
    return { array, colour: mesh.colour, corners: upload(gl.ELEMENT_ARRAY_BUFFER, mesh.faces) / 4 };
  });

  let { yaw, pitch } = scene;
  let zoom = 1;
  const draw = () => {
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    const aspect = canvas.height / canvas.width;
    gl.uniform4f(gl.getUniformLocation(program, "view"), yaw, pitch, zoom * aspect, zoom);
    for (const mesh of meshes) {
      gl.bindVertexArray(mesh.array);
      gl.uniform3fv(gl.getUniformLocation(program, "colour"), mesh.colour);
      gl.drawElements(gl.TRIANGLES, mesh.corners, gl.UNSIGNED_INT, 0);
    }
  };
  canvas.onpointermove = (event) => {
    if (!event.buttons) return;
    yaw -= event.movementX / 150;
    pitch -= event.movementY / 150;
    draw();
  };
  canvas.onwheel = (event) => {
    if (!event.shiftKey) return;
    event.preventDefault();
    zoom *= Math.exp(-(event.deltaY || event.deltaX) / 500);
    draw();
  };

  gl.enable(gl.DEPTH_TEST);
  gl.clearColor(...scene.background.map((value) => value / 255), 1);
  draw();
  element("still").hidden = true;
  canvas.hidden = element("hint").hidden = false;
})();
