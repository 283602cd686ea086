const MAX_LENGTH = 128

/** `(plugin)`, `(guest)`, `(anonymous)` and their like. */
export function isServersName(name: string): boolean {
  return name.startsWith('(') && name.endsWith(')')
}

/** What is wrong with a user's name, if anything is. */
export function userNameFault(name: string): string | undefined {
  if (name.length === 0 || name.length > MAX_LENGTH) return `must have 1 to ${MAX_LENGTH} characters`
  if (name !== name.trim()) return 'must not start or end with a space'
  if (/[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/u.test(name)) return 'must have no control or invisible characters'
  if (isServersName(name)) return "must not be in parentheses, as the server's own names are"
  if (name.startsWith('d:')) return 'must not start with "d:", which marks a device'
  return name === '.' || name === '..' ? 'must not be "." or "..", which no URL can hold' : undefined
}
