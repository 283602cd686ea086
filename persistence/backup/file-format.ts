import { createHash } from 'node:crypto'
import type { Clock } from '../../common/clock.js'
import { SetupError } from '../../common/errors.js'
import { isoTime } from '../../common/time.js'
import { VERSION } from '../../common/version.js'
import type { Entry } from '../backend.js'
import { FORMAT_VERSION } from '../migrations.js'
import { ByteReader } from './byte-reader.js'

/*
 * A first line, then blocks: the header as JSON, the pages of entries, and an empty one to end. A block is its length,
 * the length's complement, its body, and a SHA-256 that also covers the block before. So nothing is believed, not even
 * a length, before it is checked, and no block can go missing or change places.
 */

const LAYOUT = 1
const FIRST_LINE = Buffer.from(`signalbox backup ${String(LAYOUT).padStart(3, '0')}\n`)
const LENGTH_BYTES = 8
const DIGEST_BYTES = 32
/** The lengths of the key and the value, and the version. */
const ENTRY_HEAD_BYTES = 2 + 4 + 6

export interface BackupHeader {
  /** The format of the data, as the store numbers it. */
  format: number
  release: string
  createdAt: string
  workspace: string
}

export interface Backup {
  header: BackupHeader
  /** Throws at damage. Only when it has ended is the file known to be whole. */
  pages: AsyncGenerator<Entry[]>
}

export function headerOfNow(clock: Clock, workspace: string): BackupHeader {
  return { format: FORMAT_VERSION, release: VERSION, createdAt: isoTime(clock.now()), workspace }
}

export async function* encodeBackup(header: BackupHeader, pages: AsyncIterable<Entry[]>): AsyncGenerator<Buffer> {
  let digest: Buffer = FIRST_LINE
  const block = (body: Buffer): Buffer => {
    const length = Buffer.alloc(LENGTH_BYTES)
    length.writeInt32BE(~body.length, length.writeInt32BE(body.length))
    digest = digestOf(digest, body)
    return Buffer.concat([length, body, digest])
  }
  yield Buffer.concat([FIRST_LINE, block(Buffer.from(JSON.stringify(header)))])
  for await (const entries of pages) if (entries.length > 0) yield block(packEntries(entries))
  yield block(Buffer.alloc(0))
}

export async function decodeBackup(chunks: AsyncIterable<Buffer>): Promise<Backup> {
  const reader = new ByteReader(chunks)
  const [, layout] = /^signalbox backup (\d{3})\n$/.exec(String(await reader.take(FIRST_LINE.length))) ?? []
  if (!layout) throw new SetupError('This is not a Signalbox backup')
  if (Number(layout) > LAYOUT) throw tooNew('a later release')
  if (Number(layout) < LAYOUT) throw damaged()

  let digest: Buffer = FIRST_LINE
  const take = async (count: number): Promise<Buffer> => {
    const bytes = await reader.take(count)
    if (bytes.length < count) throw new SetupError('The backup is incomplete: its end is missing')
    return bytes
  }
  const block = async (): Promise<Buffer> => {
    const lengths = await take(LENGTH_BYTES)
    const length = lengths.readInt32BE()
    if (length < 0 || lengths.readInt32BE(4) !== ~length) throw damaged()
    const body = await take(length)
    digest = digestOf(digest, body)
    if (!digest.equals(await take(DIGEST_BYTES))) throw damaged()
    return body
  }
  async function* pages(): AsyncGenerator<Entry[]> {
    for (let body = await block(); body.length > 0; body = await block()) yield unpackEntries(body)
    if ((await reader.take(1)).length > 0) throw damaged()
  }

  const header: BackupHeader = JSON.parse(String(await block()))
  if (header.format > FORMAT_VERSION) throw tooNew(`Signalbox ${header.release}`)
  return { header, pages: pages() }
}

function digestOf(previous: Buffer, body: Buffer): Buffer {
  return createHash('sha256').update(previous).update(body).digest()
}

function packEntries(entries: Entry[]): Buffer {
  const size = entries.reduce((sum, { key, value }) => sum + ENTRY_HEAD_BYTES + key.length + value.length, 0)
  const body = Buffer.alloc(size)
  let end = 0
  for (const { key, value, version } of entries) {
    end = body.writeUInt16BE(key.length, end)
    end = body.writeUInt32BE(value.length, end)
    end = body.writeUIntBE(version, end, 6)
    end += body.write(key, end, 'latin1')
    end += value.copy(body, end)
  }
  return body
}

function unpackEntries(body: Buffer): Entry[] {
  const entries: Entry[] = []
  for (let start = 0; start < body.length; ) {
    const keyAt = start + ENTRY_HEAD_BYTES
    const valueAt = keyAt + body.readUInt16BE(start)
    const end = valueAt + body.readUInt32BE(start + 2)
    const version = body.readUIntBE(start + 6, 6)
    entries.push({ key: body.toString('latin1', keyAt, valueAt), value: body.subarray(valueAt, end), version })
    start = end
  }
  return entries
}

function damaged(): SetupError {
  return new SetupError('The backup is damaged: it does not match its checksums')
}

function tooNew(maker: string): SetupError {
  return new SetupError(`The backup is in a newer format, from ${maker}. Use that release or a newer one`)
}
