/** One direction of a TCP connection: what goes in comes out later, in order, unless the wire is held. */
export class Wire {
  #to
  #latency
  #isHeld
  #waiting = []
  #lastAt = 0

  /** `to` is the process at its end. */
  constructor(to, latency, isHeld = () => false) {
    this.#to = to
    this.#latency = latency
    this.#isHeld = isHeld
  }

  send(arrive) {
    this.#waiting.push(arrive)
    this.flush()
  }

  flush() {
    if (this.#isHeld()) return
    const { now } = this.#to.loop
    for (const arrive of this.#waiting.splice(0)) {
      // A hair apart, so that no rounding can swap two.
      this.#lastAt = Math.max(this.#lastAt + 1e-6, now + this.#latency())
      this.#to.after(this.#lastAt - now, arrive)
    }
  }

  discard() {
    this.#waiting = []
  }
}
