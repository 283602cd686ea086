const MEMORY_MS = 30_000

/** Messages a second, with the recent ones counting most. It is exact for a steady sender, however slow. */
export class Rate {
  lastAt: number | undefined
  #messages = 0
  #spanMs = 0

  add(count: number, at: number): void {
    if (this.lastAt !== undefined) {
      const gap = Math.max(0, at - this.lastAt)
      const kept = Math.exp(-gap / MEMORY_MS)
      this.#messages = this.#messages * kept + count
      this.#spanMs = this.#spanMs * kept + gap
    }
    this.lastAt = Math.max(at, this.lastAt ?? 0)
  }

  /** Empty until there has been enough to go by. */
  text(now: number): string {
    if (this.lastAt === undefined || this.#spanMs < 1000) return ''
    const overdue = Math.max(0, now - this.lastAt - Math.max(1000, (2 * this.#spanMs) / this.#messages))
    const kept = Math.exp(-overdue / MEMORY_MS)
    const rate = (1000 * this.#messages * kept) / (this.#spanMs * kept + overdue)
    if (rate >= 0.95) return `${rate.toLocaleString(undefined, { maximumFractionDigits: rate < 10 ? 1 : 0 })}/s`
    return rate * 60 >= 0.5 ? `${Math.round(rate * 60)}/min` : ''
  }
}
