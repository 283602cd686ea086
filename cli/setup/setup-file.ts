import {
  type Document,
  isAlias,
  isMap,
  isScalar,
  isSeq,
  LineCounter,
  type Node,
  parseDocument,
  type Scalar,
  type YAMLError,
  type YAMLMap,
} from 'yaml'
import type { Remark } from '../../api/setup/plan.js'
import { isObject, type Json, type JsonObject, setOwn } from '../../common/json.js'
import { type Shape, shapeOf } from '../../common/schema-fields.js'
import { quote } from '../../common/text.js'
import { escapeVariables, VARIABLES } from '../../common/variables.js'
import { Ambiguous, meaningOf } from './scalars.js'

/** Aliases of aliases could else make a small file fill the memory. */
const MOST_VALUES = 5_000_000
const QUOTE_IT =
  'Put a value in quotes if it starts with one of * & ! > | % @ { [ or has ": " in it, or "${" within brackets'
const ADVICE: Record<string, string> = {
  TAB_AS_INDENT: 'Indent with spaces',
  DUPLICATE_KEY: 'This one is given twice',
  MULTIPLE_DOCS: 'Remove the "---"',
  BAD_INDENT: 'Check how this line and the one before are indented',
}

export interface Fault {
  line: number
  message: string
}

/** A field within an entry. */
interface Place {
  path: string
  line: number
  text: string | undefined
}

/** A set-up file, read as the server's schema means it. It knows the line of each thing in it. */
export class SetupFile {
  readonly faults: Fault[] = []
  /** By name, the values that the environment has given. */
  readonly variables = new Map<string, string>()
  readonly setup: JsonObject = {}
  readonly #lines = new LineCounter()
  readonly #document: Document.Parsed
  readonly #anchors = new Map<string, Node>()
  /** For each alias, the node that had its name at that place. */
  readonly #targets = new Map<Node, Node | undefined>()
  #values = 0

  constructor(text: string, schema: Shape) {
    // With this schema every value stays text, until its field says what it is.
    const options = { schema: 'failsafe', lineCounter: this.#lines, prettyErrors: false }
    this.#document = parseDocument(text.replace(/\r\n?/g, '\n'), options)
    const { errors, warnings, contents } = this.#document
    // What follows an error of syntax is mostly its echo.
    const [first] = [...errors, ...warnings].sort((a, b) => a.pos[0] - b.pos[0])
    if (first) this.#explain(first, text)
    else if (isMap(contents)) this.setup = this.#read(contents, schema) as JsonObject
    else this.#refuse(contents, 'The file must have sections, such as "devices:". "signalbox export" prints an example')
  }

  /** The line of the field that a remark names, or of the value that it quotes, or else of its entry. */
  lineOf({ section, index, field, message }: Remark): number | undefined {
    const pair = (this.#document.contents as YAMLMap<Scalar, Node>).items.find(({ key }) => key.value === section)
    const list = this.#resolved(pair?.value)
    const entry = (index !== undefined && isSeq(list) ? list.items[index] : isMap(list) && list) as Node | false
    if (!entry) return pair && this.#lineAt(pair.key)
    const places = this.#placesIn(entry, '')
    const named = places.filter(({ path }) => path === field)
    const [place] = named.length > 0 ? named : places.filter(({ path }) => path.endsWith(`.${field}`))
    const within = place ? places.filter(({ path }) => path.startsWith(`${place.path}.`)) : places
    const quoted = within.findLast(({ path, text }) =>
      [text, path.split('.').at(-1)].some((each) => each && message.includes(quote(each))),
    )
    const parent = places.findLast(({ path }) => field?.startsWith(`${path}.`))
    return (place ? (quoted ?? place) : (parent ?? (field ? undefined : quoted)))?.line ?? this.#lineAt(entry)
  }

  #explain({ code, message, pos }: YAMLError, text: string): void {
    const { line } = this.#lines.linePos(pos[0])
    const cause = code === 'MULTIPLE_DOCS' ? 'The file must be one document' : message.split('\n')[0]
    const advice = text.split(/\r\n?|\n/)[line - 1]?.includes('\u00a0')
      ? 'The line has a no-break space, as text from a web page may. Type its spaces again'
      : (ADVICE[code] ?? `Check the indentation. ${QUOTE_IT}`)
    this.faults.push({ line, message: `${cause}. ${advice}` })
  }

  #placesIn(given: unknown, prefix: string): Place[] {
    const node = this.#resolved(given)
    const children = isMap(node)
      ? node.items.map(({ key, value }) => ({ name: String((key as Scalar).value), start: key, value }))
      : isSeq(node)
        ? node.items.map((value, index) => ({ name: String(index), start: value, value }))
        : []
    return children.flatMap(({ name, start, value }) => {
      if (name === '<<') return this.#placesIn(value, prefix)
      const place = {
        path: prefix + name,
        line: this.#lineAt(start),
        text: isScalar(value) ? String(value.value) : undefined,
      }
      return [place, ...this.#placesIn(value, `${place.path}.`)]
    })
  }

  #read(node: Node | null, shape: Shape | undefined): Json {
    if (++this.#values === MOST_VALUES) this.#refuse(node, 'The aliases make the file too large')
    if (node === null || this.#values >= MOST_VALUES) return null
    if (isAlias(node)) {
      if (!this.#targets.has(node)) this.#targets.set(node, this.#anchors.get(node.source))
      const target = this.#targets.get(node)
      return target
        ? this.#valueOf(target, shape)
        : this.#refuse(node, `Nothing above is named &${node.source}. ${QUOTE_IT}`)
    }
    const value = this.#valueOf(node, shape)
    // Only now, so that nothing can contain itself.
    if (node.anchor) this.#anchors.set(node.anchor, node)
    return value
  }

  #valueOf(node: Node, shape: Shape | undefined): Json {
    if (isSeq(node)) return node.items.map((item) => this.#read(item as Node, shape?.items))
    return isMap(node) ? this.#fieldsOf(node as YAMLMap<Node, Node>, shape) : this.#scalarOf(node as Scalar, shape)
  }

  #fieldsOf(map: YAMLMap<Node, Node>, shape: Shape | undefined): JsonObject {
    let fields: JsonObject = {}
    for (const { key, value } of map.items) {
      if (!isScalar(key) || (map.flow && value === null))
        this.#refuse(key ?? map, `Within braces, each field is "name: value". ${QUOTE_IT}`)
      else if (key.value === '<<' && key.type === 'PLAIN') {
        const merged = isSeq(value)
          ? value.items.map((item) => this.#read(item as Node, shape))
          : [this.#read(value, shape)]
        for (const each of merged)
          fields = isObject(each) ? { ...each, ...fields } : (this.#refuse(key, '"<<" takes fields') ?? fields)
      } else setOwn(fields, String(key.value), this.#read(value, shapeOf(shape, String(key.value))))
    }
    return fields
  }

  #scalarOf(scalar: Scalar, shape: Shape | undefined): Json {
    const text = String(scalar.value ?? '')
    const isPlain = scalar.type === 'PLAIN' && !scalar.tag
    // As in `color: #ff0000`, `name: Valve #3` and `- #`.
    if (isPlain && typeof scalar.comment === 'string' && (text === '' ? /^(\S|\s?$)/ : /^\d/).test(scalar.comment))
      return this.#refuse(
        scalar,
        'A "#" after a space starts a comment. Put the value in quotes, or a space after the "#"',
      )
    if (text.includes('${')) return this.#filled(text)
    try {
      return isPlain ? meaningOf(text, shape) : text
    } catch (error) {
      if (error instanceof Ambiguous) return this.#refuse(scalar, error.message)
      throw error
    }
  }

  /** A variable that is not set is left for the server, which may have the secret already. */
  #filled(text: string): string {
    return text.replace(VARIABLES, (match, name?: string) => {
      const value = name && Object.hasOwn(process.env, name) && process.env[name]
      if (!value) return match
      this.variables.set(name, value)
      return escapeVariables(value)
    })
  }

  #resolved(node: unknown): unknown {
    return isAlias(node) ? this.#targets.get(node) : node
  }

  #lineAt(node: unknown): number {
    return this.#lines.linePos((node as Node | null)?.range?.[0] ?? 0).line
  }

  #refuse(node: Node | null, message: string): null {
    this.faults.push({ line: this.#lineAt(node), message })
    return null
  }
}
