import { quote } from '../common/text.js'

/** What `%u` and `%c` stand for. */
export interface Placeholders {
  username?: string | undefined
  clientId?: string | undefined
}

/** A letter or digit after it makes it part of a word, as in `100%cotton`. */
const PLACEHOLDER = /%[uc](?![A-Za-z0-9])/g
const UNESCAPED = new RegExp(`(?<!%)${PLACEHOLDER.source}`)
const ESCAPED = new RegExp(`%(${PLACEHOLDER.source})`, 'g')

export function isPlaceholder(level: string): boolean {
  return level === '%u' || level === '%c'
}

/** The filter in which `%u` and `%c` are plain text. */
export function escapePlaceholders(filter: string): string {
  return filter.replace(PLACEHOLDER, '%$&')
}

export function placeholderFault(filter: string): string | undefined {
  if (filter.split('/').every((level) => isPlaceholder(level) || !UNESCAPED.test(level))) return undefined
  return `in the filter ${quote(filter)}, %u and %c must be whole levels. For the text itself, write %%u or %%c`
}

/** Leaves out each filter whose value is missing, or would reach beyond its level or into the `$` topics. */
export function fillPlaceholders(filters: readonly string[], { username, clientId }: Placeholders): string[] {
  return filters.flatMap((filter) => {
    const levels = filter.split('/').map((level, index) => {
      if (!isPlaceholder(level)) return level.replace(ESCAPED, '$1')
      const value = level === '%u' ? username : clientId
      return !value || /[+#/]/.test(value) || (index === 0 && value.startsWith('$')) ? undefined : value
    })
    return levels.includes(undefined) ? [] : [levels.join('/')]
  })
}
