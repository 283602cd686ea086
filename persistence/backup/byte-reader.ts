/** Hands out a stream's bytes in pieces of the sizes asked for. */
export class ByteReader {
  readonly #chunks: AsyncIterator<Buffer>
  #rest: Buffer = Buffer.alloc(0)

  constructor(chunks: AsyncIterable<Buffer>) {
    this.#chunks = chunks[Symbol.asyncIterator]()
  }

  /** Gives fewer only at the end of the stream. */
  async take(count: number): Promise<Buffer> {
    const parts = [this.#rest]
    for (let size = this.#rest.length; size < count; ) {
      const { done, value } = await this.#chunks.next()
      if (done) break
      parts.push(value)
      size += value.length
    }
    const bytes = parts.length === 1 ? this.#rest : Buffer.concat(parts)
    this.#rest = bytes.subarray(count)
    return bytes.subarray(0, count)
  }
}
