/** In a set-up file: `$${`, which is the text `${`, or else a `${` with the name of its variable, if it has one. */
export const VARIABLES = /\$\$\{|\$\{(?:([A-Za-z_]\w*)\})?/g

export function escapeVariables(text: string): string {
  return text.replaceAll('${', () => '$${')
}
