const UNPRINTABLE = /[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu

/** Escapes whatever could move a terminal's cursor, start a new log line or reverse the text, and half a character. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

export function shorten(text: string, length = 200): string {
  return text.length > length ? `${text.slice(0, length).replace(/\p{Cs}$/u, '')}…` : text
}

/** Someone else's value, made short and harmless for use in a message. */
export function quote(value: unknown): string {
  return printable(shorten(JSON.stringify(value) ?? String(value), 140))
}

/** As in "1.25 GB". */
export function readableSize(bytes: number): string {
  const units = ['bytes', 'kB', 'MB', 'GB', 'TB']
  const unit = units.findLast((_, power) => bytes >= 1000 ** power) ?? 'bytes'
  return `${Number((bytes / 1000 ** units.indexOf(unit)).toPrecision(3))} ${unit}`
}

const strictUtf8 = new TextDecoder('utf-8', { fatal: true })

/** Decodes text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. Throws on any other. */
export function decodeText(bytes: Buffer): string {
  const utf16 = utf16Kind(bytes)
  if (utf16) return new TextDecoder(utf16, { fatal: true }).decode(bytes)
  try {
    return strictUtf8.decode(bytes)
  } catch {
    throw new Error('it is not UTF-8 text; save or send it as UTF-8')
  }
}

function utf16Kind(bytes: Buffer): 'utf-16le' | 'utf-16be' | undefined {
  if (bytes.length < 2 || bytes.length % 2 === 1) return undefined
  const first = bytes[0]
  const second = bytes[1]
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0 && bytes.length > 2)) return 'utf-16le'
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be'
  return undefined
}
