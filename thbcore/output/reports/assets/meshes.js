// Unpacks what page_data.py has packed, into polygons on the page.

const [SPLIT, HIDDEN, FIRST_SHADE, MARKED] = [0, 1, 2, 128];

async function unpacked(text, Type) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

class Film {
  static async open(packed) {
    const film = Object.assign(new Film(), packed);
    film.sheets = await unpacked(packed.sheets, Float64Array);
    film.points = await unpacked(packed.points, Int32Array);
    film.sides = await unpacked(packed.sides, Uint8Array);
    film.extent = [0, 1].map((k) => film.points.reduce((most, v, n) => (n % 2 === k ? Math.max(most, v) : most), 0));
    film.embedded = film.dim < film.coordinates; // a surface or a curve
    film.finest = await film.elements(film.frames.length - 1);
    film.levels = film.finest.reduce((most, one) => Math.max(most, one.level), 0) + 1;
    return film;
  }

  // The point at the shares (s, t) of a sheet.
  at(sheet, s, t) {
    const n = this.samples;
    const [i, j] = [s, t].map((share) => Math.min(Math.floor(share * (n - 1)), n - 2));
    const [a, b] = [s * (n - 1) - i, t * (n - 1) - j];
    const first = 2 * ((sheet * n + j) * n + i);
    return [first, first + 1].map((k) => {
      const along = (place) => this.points[place] + a * (this.points[place + 2] - this.points[place]);
      return along(k) + b * (along(k + 2 * n) - along(k));
    });
  }

  // The part of a cell that lies on its sheet, with more corners where it may be curved.
  outline({ sheet, u, v, size }) {
    const [u0, v0, width, height] = this.sheets.subarray(4 * sheet, 4 * sheet + 4);
    const clip = (share) => Math.min(Math.max(share, 0), 1);
    const s = [u, u + size].map((end) => clip((end - u0) / width));
    const t = this.dim > 1 ? [v, v + size].map((end) => clip((end - v0) / height)) : [0, 0];
    const steps = Math.ceil(Math.max(s[1] - s[0], t[1] - t[0]) * (this.samples - 1)) || 1;
    const corners = [[s[0], t[0]], [s[1], t[0]], [s[1], t[1]], [s[0], t[1]], [s[0], t[0]]];
    const points = [];
    for (let side = 0; side < 4; side++) {
      const [[a, b], [c, d]] = [corners[side], corners[side + 1]];
      for (let k = 0; k < steps; k++) points.push(...this.at(sheet, a + ((c - a) * k) / steps, b + ((d - b) * k) / steps));
    }
    return points;
  }

  // Which sides of an outline are edges of its cell. The others are only where its sheet ends.
  edges({ sheet, u, v, size }) {
    const [u0, v0, width, height] = this.sheets.subarray(4 * sheet, 4 * sheet + 4);
    const beyond = [v0 - v, u + size - u0 - width, v + size - v0 - height, u0 - u];
    return beyond.map((length, side) => length <= 1e-6 * size || (this.dim === 1 && side % 2 === 0));
  }

  // About the length on the page of the shorter side of a whole cell.
  length({ sheet, size }) {
    const [x, y] = this.at(sheet, 0, 0);
    const ends = [this.at(sheet, 1, 0), this.at(sheet, 0, 1)].slice(0, this.dim);
    return size * Math.min(...ends.map(([a, b], k) => Math.hypot(a - x, b - y) / this.sheets[4 * sheet + 2 + k]));
  }

  // The sides of a sheet that outline the domain, each as a list of points. A slit is among them.
  boundary(sheet) {
    const shares = Array.from({ length: this.samples }, (_, n) => n / (this.samples - 1));
    const along = (side) => shares.map((share) => (side < 2 ? this.at(sheet, side, share) : this.at(sheet, share, side - 2)));
    return [0, 1, 2, 3].filter((side) => this.sides[sheet] & (1 << side)).map(along);
  }

  // The visible elements of a frame.
  async elements(frame) {
    const codes = await unpacked(this.frames[frame].cells, Uint8Array);
    const cells = Array.from({ length: this.sheets.length / 4 }, (_, sheet) => ({ sheet, u: 0, v: 0, size: 1, level: 0 }));
    const found = [];
    codes.forEach((code, n) => {
      const { sheet, u, v, level } = cells[n];
      const size = cells[n].size / this.split;
      if (code === SPLIT) {
        for (let j = 0; j < (this.dim > 1 ? this.split : 1); j++) {
          for (let i = 0; i < this.split; i++) cells.push({ sheet, u: u + i * size, v: v + j * size, size, level: level + 1 });
        }
      } else if (code !== HIDDEN) {
        const [shade, marked] = [(code % MARKED) - FIRST_SHADE, code >= MARKED];
        found.push({ sheet, level, shade, marked, points: this.outline(cells[n]), ...(this.embedded && { edges: this.edges(cells[n]), length: this.length(cells[n]) }) });
      }
    });
    return found;
  }
}
