export const TIME_UNITS: [unit: Intl.RelativeTimeFormatUnit, seconds: number][] = [
  ['day', 86_400],
  ['hour', 3600],
  ['minute', 60],
]

/** As in "1 topic" and "2,000 topics". */
export function counted(count: number, noun: string): string {
  return `${count.toLocaleString()} ${noun}${count === 1 ? '' : 's'}`
}

/** In the largest unit that measures it exactly. */
export function duration(seconds: number): string {
  const [unit, size] = TIME_UNITS.find(([, each]) => seconds >= each && seconds % each === 0) ?? ['second', 1]
  return counted(seconds / size, unit)
}

/** With as many decimals as are worth reading. */
export function rounded(value: number): string {
  return value.toLocaleString(
    undefined,
    Math.abs(value) < 1000 ? { maximumSignificantDigits: 4 } : { maximumFractionDigits: 0 },
  )
}

/** How far apart the lowest and the highest are. */
export function spreadOf(values: (number | null)[]): number {
  const numbers = values.filter((value) => value !== null)
  return numbers.length > 0 ? numbers.reduce((a, b) => Math.max(a, b)) - numbers.reduce((a, b) => Math.min(a, b)) : 0
}

/** The decimals that tell a tenth of `size` from nothing. */
export function decimalsFor(size: number): number {
  return size > 0 ? Math.min(Math.max(Math.ceil(-Math.log10(size)) + 1, 0), 12) : 0
}

/** A measured value, with the decimals that tell it from others that are at most `spread` away. */
export function reading(value: number, spread: number): string {
  const maximumFractionDigits = Math.max(2, decimalsFor(spread), decimalsFor(Math.abs(value) / 10))
  return value.toLocaleString(undefined, { maximumFractionDigits })
}

export function capitalised(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1)
}

/** Spells out the characters that are unseen, or that would have a name read backwards. */
export function legible(name: string): string {
  return name.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (mark) => `\\u${mark.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

export function fileSize(bytes: number): string {
  const units = ['bytes', 'kB', 'MB', 'GB', 'TB']
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), units.length - 1)
  return `${(bytes / 1000 ** power).toLocaleString(undefined, { maximumSignificantDigits: 3 })} ${units[power]}`
}
