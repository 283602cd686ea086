/** In a set-up file: `$${`, which is the text `${`, or else a `${` with its name and default, if it has those. */
export const VARIABLES = /\$\$\{|\$\{(?:([A-Za-z_]\w*)(?::-([^}$]*))?\})?/g

export function escapeVariables(text: string): string {
  return text.replaceAll('${', () => '$${')
}

/** The text with its escapes undone and its defaults filled in. `onUnset` hears of any other `${`. */
export function withDefaults(text: string, onUnset?: (name: string | undefined) => void): string {
  return text.replace(VARIABLES, (match, name?: string, fallback?: string) => {
    if (match === '$${') return '${'
    if (fallback === undefined) onUnset?.(name)
    return fallback ?? match
  })
}
