/** How far a step has come. A step that reads a pipe has no total. */
export interface Progress {
  step: string
  done: number
  total: number | undefined
  unit: 'bytes' | 'records'
}
