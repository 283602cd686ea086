import { createRequire } from 'node:module'

interface Font {
  width: number
  height: number
  /** A byte for each column, with the top pixel in its lowest bit. */
  fontData: number[]
  lookup: string[]
}

const font: Font = createRequire(import.meta.url)('oled-font-5x7')

const GLYPHS = new Map(
  font.lookup.map((char, index) => [char, font.fontData.slice(index * font.width, (index + 1) * font.width)]),
).set('~', [0x08, 0x04, 0x08, 0x10, 0x08])
const UNKNOWN = [0x7f, 0x41, 0x41, 0x41, 0x7f]
const SPACE = [0, 0]

/** What phones and word processors put in place of ASCII, and letters that have no accent to drop. */
const LOOKALIKES: [RegExp, string][] = [
  [/\s/g, ' '],
  [/[\p{Cc}\p{Cf}]/gu, ''],
  [/[‘’‚]/g, "'"],
  [/[“”„]/g, '"'],
  [/[\p{Pd}−]/gu, '-'],
  [/ß/g, 'ss'],
  [/×/g, 'x'],
]

export const FONT_HEIGHT = font.height
export const EVERY_CHARACTER = [...GLYPHS.keys()].join('').trim()

/** The text as columns of pixels, with an empty one after each character. */
export function columnsOf(text: string): Uint8Array {
  const plain = LOOKALIKES.reduce((text, [from, to]) => text.replace(from, to), text.normalize('NFC'))
  const chars = [...plain].flatMap((char) => (GLYPHS.has(char) ? char : [...withoutAccents(char)]))
  return Uint8Array.from(chars.flatMap((char) => [...(char === ' ' ? SPACE : (GLYPHS.get(char) ?? UNKNOWN)), 0]))
}

function withoutAccents(char: string): string {
  return char.normalize('NFKD').replace(/\p{M}/gu, '')
}
