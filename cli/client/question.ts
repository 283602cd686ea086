import { createInterface } from 'node:readline'

/** Asks on standard error, which keeps the result apart. An input that has ended is a no. */
export async function isAgreed(question: string): Promise<boolean> {
  process.stderr.write(`${question} [y/N] `)
  let answer = ''
  if (!process.stdin.readableEnded) {
    const lines = createInterface({ input: process.stdin })
    answer = (await lines[Symbol.asyncIterator]().next()).value ?? ''
    lines.close()
  }
  if (!process.stdin.isTTY) console.error()
  return /^y(es)?$/i.test(answer.trim())
}
