import type { Change } from './change.js'

const MAX_WRITES_PER_FLUSH = 4000
// Redis takes a flush as one argument, and hangs up on one of over 512 MB.
const MAX_BYTES_PER_FLUSH = 16 * 1024 * 1024

/** Takes as many commits from the front of the line as one flush holds. */
export function takeBatch<Commit extends { change: Change }>(waiting: Commit[]): Commit[] {
  let writes = 0
  let bytes = 0
  const end = waiting.findIndex(({ change }) => {
    // Small commits do not wait for a huge one that came after them.
    const isHuge = writes > 0 && change.writes.length > MAX_WRITES_PER_FLUSH
    if (isHuge || writes >= MAX_WRITES_PER_FLUSH || bytes >= MAX_BYTES_PER_FLUSH) return true
    writes += change.writes.length
    for (const { value } of change.writes) bytes += value?.length ?? 0
    return false
  })
  return waiting.splice(0, end === -1 ? waiting.length : end)
}

/** The lazy commits in a line that may pass the others in it, and those that are being written. */
export function ableToPass<Commit extends { change: Change }>(beingWritten: Commit[], waiting: Commit[]): Commit[] {
  const lazy = waiting.filter(({ change }) => change.isLazy)
  if (lazy.length === 0 || lazy.length === beingWritten.length + waiting.length) return lazy
  const wanted = new Set(lazy.flatMap(({ change }) => change.writes.map(({ key }) => key)))
  const [keys, sources] = [new Set<string>(), new Set<Change['source']>()]
  const stay = ({ change }: Commit): false => {
    for (const { key } of change.writes) if (wanted.has(key)) keys.add(key)
    if (change.source !== undefined) sources.add(change.source)
    return false
  }
  const mayPass = ({ isLazy, source, writes }: Change): boolean =>
    isLazy && !sources.has(source) && !writes.some(({ key }) => keys.has(key))
  beingWritten.forEach(stay)
  return waiting.filter((commit) => mayPass(commit.change) || stay(commit))
}
