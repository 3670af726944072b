// Where each position lies in the picture: a square tile for each left vertex, in rows.

export class Tiling {
  /** @param {{ length: number, degree: number }} codeword */
  constructor({ length, degree }) {
    this.length = length;
    this.degree = degree;
    this.side = Math.ceil(Math.sqrt(degree));
    /** A tile and the gap after it. */
    this.pitch = this.side + 1;
    this.columns = 2 ** Math.ceil(Math.log2(length / degree) / 2);
    this.width = this.columns * this.pitch - 1;
    this.height = Math.ceil(length / degree / this.columns) * this.pitch - 1;
  }

  /** @param {number} position */
  cell(position) {
    const [vertex, label] = [Math.floor(position / this.degree), position % this.degree];
    return {
      x: vertex % this.columns * this.pitch + label % this.side,
      y: Math.floor(vertex / this.columns) * this.pitch + Math.floor(label / this.side),
    };
  }

  /**
   * The position in a cell, or null for a gap.
   * @param {number} x
   * @param {number} y
   */
  position(x, y) {
    if (x < 0 || y < 0 || x >= this.width || x % this.pitch === this.side) return null;
    const label = y % this.pitch * this.side + x % this.pitch;
    const position = (Math.floor(y / this.pitch) * this.columns + Math.floor(x / this.pitch)) * this.degree +
      label;
    return label < this.degree && position < this.length ? position : null;
  }

  /**
   * The position in a cell, or for a gap the closest one before it.
   * @param {number} x
   * @param {number} y
   */
  nearest(x, y) {
    return this.position(x, y) ?? this.position(x - 1, y) ?? this.position(x, y - 1) ??
      this.position(x - 2, y - 1);
  }

  /**
   * The next position in a direction, across any gap; at the edge, the same one.
   * @param {number} position
   * @param {number} right
   * @param {number} down
   */
  step(position, right, down) {
    const { x, y } = this.cell(position);
    return [1, 2, 3].map((steps) => this.position(x + steps * right, y + steps * down)).find((next) =>
      next !== null
    ) ?? position;
  }
}
