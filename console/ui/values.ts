import { isObject, type Json, type JsonObject } from '../client/records'

export const NUMBER_PATTERN = String.raw`\s*[+\-]?(\d+\.?\d*|\.\d+)([eE][+\-]?\d+)?\s*`
const STRING_OR_NUMBER = /"(?:[^"\\]|\\.)*"|-?\d[\d.e+-]*/gi

/** The first number in valid JSON that would not come out of it as it was written. */
export function inexactNumberIn(json: string): string | undefined {
  const isInexact = (token: string): boolean =>
    /^-?\d{16,}$/.test(token) ? String(Number(token)) !== token : Math.abs(Number(token)) === Number.POSITIVE_INFINITY
  return json.match(STRING_OR_NUMBER)?.find(isInexact)
}

/** `undefined` if it is not JSON. */
export function parsed(text: string): Json | undefined {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

function refuseInexact(json: string): void {
  const number = inexactNumberIn(json)
  if (number) throw new Error(`${number} has too many digits to be sent exactly. Put it in quotes to send it as text`)
}

export function objectIn(text: string): JsonObject {
  let value: Json
  try {
    value = JSON.parse(text.trim() || '{}')
  } catch (error) {
    throw new Error(`That is not valid JSON: ${(error as Error).message}`)
  }
  if (!isObject(value)) throw new Error('That must be a JSON object, such as {"mode": "eco"}')
  refuseInexact(text)
  return value
}

/** What was typed into a form. An empty field is `undefined`. */
export class Values {
  /** The form as it was when it opened. */
  readonly opened: Values
  readonly #data: FormData

  constructor(form: HTMLFormElement, opened?: Values) {
    this.#data = new FormData(form)
    this.opened = opened ?? this
  }

  /** Whether the field is shown, or the box is ticked. */
  isOn(name: string): boolean {
    return this.#data.has(name)
  }

  raw(name: string): string {
    return String(this.#data.get(name) ?? '')
  }

  text(name: string): string | undefined {
    return this.raw(name).trim() || undefined
  }

  number(name: string): number | undefined {
    return this.text(name) === undefined ? undefined : Number(this.text(name))
  }

  list(name: string): string[] {
    return this.raw(name)
      .split(/[,\n]/)
      .map((item) => item.trim())
      .filter(Boolean)
  }

  /** A list that was not touched stays as it is stored, whatever commas its items have. */
  listOr(name: string, stored: string[] | undefined): string[] {
    return stored && this.#isUntouched(name) ? stored : this.list(name)
  }

  /** For topics, which may have commas. */
  lines(name: string, stored?: string[]): string[] {
    if (stored && this.#isUntouched(name)) return stored
    return this.raw(name)
      .split('\n')
      .map((line) => line.trim())
      .filter(Boolean)
  }

  names(): string[] {
    return [...this.#data.keys()]
  }

  /** Whether any field whose name starts so differs from when the form opened. */
  hasChanged(prefix: string): boolean {
    return [...this.names(), ...this.opened.names()].some((name) => name.startsWith(prefix) && !this.#isUntouched(name))
  }

  #isUntouched(name: string): boolean {
    return this.#data.get(name) === this.opened.#data.get(name)
  }

  /** JSON if it is that, else the text. */
  loose(name: string): Json {
    const value = parsed(this.raw(name))
    if (value === undefined) return this.raw(name)
    refuseInexact(this.raw(name))
    return value
  }

  object(name: string): JsonObject {
    return objectIn(this.raw(name))
  }
}
