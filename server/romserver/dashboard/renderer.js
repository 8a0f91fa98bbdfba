// Polygons in WebGL, each in the colour of one value. A frame uploads only the values.

import { VIRIDIS } from "./colours.js";

const WIDTH = 1024; // of the texture that holds the values

const VERTEX = `#version 300 es
in vec3 position;
in float polygon;
uniform vec4 rows[3];
uniform highp sampler2D values;
flat out float share;
flat out int index;
out vec3 place;
void main() {
  vec4 point = vec4(position, 1);
  gl_Position = vec4(dot(rows[0], point), dot(rows[1], point), dot(rows[2], point), 1);
  index = int(polygon);
  place = position;
  share = texelFetch(values, ivec2(index % ${WIDTH}, index / ${WIDTH}), 0).r;
}`;

const FRAGMENT = `#version 300 es
precision highp float;
precision highp int;
flat in float share;
flat in int index;
in vec3 place;
uniform vec3 stops[${VIRIDIS.length}];
uniform vec3 light;
uniform int firstShaded;
uniform bool picking;
out vec4 colour;
void main() {
  float at = clamp(share, 0.0, 0.9999) * ${VIRIDIS.length - 1}.0;
  vec3 rgb = mix(stops[int(at)], stops[int(at) + 1], fract(at));
  float facing = abs(dot(normalize(cross(dFdx(place), dFdy(place))), light));
  if (index >= firstShaded) rgb *= 0.55 + 0.5 * facing;
  int id = index + 1;
  colour = vec4(picking ? vec3(id & 255, (id >> 8) & 255, id >> 16) / 255.0 : rgb, 1);
}`;

export class Renderer {
  constructor(canvas) {
    const gl = canvas.getContext("webgl2", { antialias: false, preserveDrawingBuffer: true });
    if (!gl) throw new Error("This browser has no WebGL 2, which the field view needs.");
    this.gl = gl;
    this.program = gl.createProgram();
    for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX], [gl.FRAGMENT_SHADER, FRAGMENT]]) {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, source);
      gl.compileShader(shader);
      gl.attachShader(this.program, shader);
    }
    gl.linkProgram(this.program);
    gl.useProgram(this.program);
    gl.bindBuffer(gl.ARRAY_BUFFER, gl.createBuffer());
    for (const [name, size, offset] of [["position", 3, 0], ["polygon", 1, 12]]) {
      const attribute = gl.getAttribLocation(this.program, name);
      gl.enableVertexAttribArray(attribute);
      gl.vertexAttribPointer(attribute, size, gl.FLOAT, false, 16, offset);
    }
    gl.bindTexture(gl.TEXTURE_2D, gl.createTexture());
    gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.NEAREST);
    gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MAG_FILTER, gl.NEAREST);
    gl.enable(gl.DEPTH_TEST);
    this.vertices = 0;
  }

  uniform(name) {
    return this.gl.getUniformLocation(this.program, name);
  }

  /** The first view is a slice, and keeps exact colours. The others are surfaces, and are lit. */
  setViews(views) {
    const { gl } = this;
    const vertices = [];
    let polygon = 0;
    for (const { points, offsets } of views) {
      for (let i = 0; i + 1 < offsets.length; i++, polygon++) {
        for (let corner = offsets[i] + 1; corner + 1 < offsets[i + 1]; corner++) {
          for (const at of [offsets[i], corner, corner + 1]) vertices.push(...points[at], polygon);
        }
      }
    }
    gl.bufferData(gl.ARRAY_BUFFER, new Float32Array(vertices), gl.STATIC_DRAW);
    gl.uniform1i(this.uniform("firstShaded"), views[0].cells.length);
    this.vertices = vertices.length / 4;
    this.padded = new Float32Array(WIDTH * Math.ceil(polygon / WIDTH));
  }

  /** The shader gets each value's place in the range, so a large ambient value loses nothing. */
  setValues(values, [low, high], stops) {
    const { gl, padded } = this;
    values.forEach((value, i) => (padded[i] = (value - low) / (high - low)));
    gl.texImage2D(gl.TEXTURE_2D, 0, gl.R32F, WIDTH, padded.length / WIDTH, 0, gl.RED, gl.FLOAT, padded);
    gl.uniform3fv(this.uniform("stops"), stops.flat().map((channel) => channel / 255));
  }

  clear() {
    this.gl.clear(this.gl.COLOR_BUFFER_BIT);
  }

  draw(rows, light, picking = false) {
    const { gl } = this;
    gl.viewport(0, 0, gl.canvas.width, gl.canvas.height);
    gl.uniform4fv(this.uniform("rows"), rows.flat());
    gl.uniform3fv(this.uniform("light"), light);
    gl.uniform1i(this.uniform("picking"), Number(picking));
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    gl.drawArrays(gl.TRIANGLES, 0, this.vertices);
  }

  /** The polygon at a pixel, counted from the top left, or -1. Only that pixel is drawn again. */
  pick(rows, light, x, y) {
    const { gl } = this;
    const pixel = new Uint8Array(4);
    const box = [Math.floor(x), gl.canvas.height - 1 - Math.floor(y), 1, 1];
    gl.enable(gl.SCISSOR_TEST);
    gl.scissor(...box);
    this.draw(rows, light, true);
    gl.readPixels(...box, gl.RGBA, gl.UNSIGNED_BYTE, pixel);
    this.draw(rows, light);
    gl.disable(gl.SCISSOR_TEST);
    return pixel[0] + (pixel[1] << 8) + (pixel[2] << 16) - 1;
  }
}
