type Write = (fields: object, message: string) => void

/** What the server needs of a logger. Text from outside goes in the fields, or through `quote`. */
export interface Log {
  debug: Write
  info: Write
  warn: Write
  error: Write
}
