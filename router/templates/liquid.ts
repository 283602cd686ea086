import { createRequire } from 'node:module'
import type * as LiquidJs from 'liquidjs'
import { messageOf, Refusal } from '../../common/errors.js'
import { printable, shorten } from '../../common/text.js'

const MAX_TEMPLATE_LENGTH = 16_384
const MAX_OUTPUT_LENGTH = 65_536
const MAX_RENDER_MS = 250
/** Counts the characters and items that a rendering makes on its way. */
const MAX_MEMORY = 1_000_000
/** These read files, or write a value without its escaping. */
const REMOVED_TAGS = ['include', 'render', 'layout', 'block', 'echo', 'cycle']
const LONE_OUTPUT = /^\{\{-?((?:(?!\}\}).)*?)-?\}\}$/s

export interface Style {
  /** For dates. */
  zone: string
  /** Makes a value harmless where the text goes. The template's own text is left as it is. */
  escape?: ((text: string) => string) | undefined
  /** Whether the values stand within the strings of a JSON text. */
  isInJson?: boolean
  /** Whether a name that has no value is a fault. Otherwise it is empty. */
  isStrict?: boolean
}

const engines = new Map<string, LiquidJs.Liquid>()
/** Of the rendering that is under way, which nothing interrupts. */
let current: Style = { zone: 'UTC' }

function textOf(value: unknown): string {
  const plain = (value as { valueOf?(): unknown } | undefined)?.valueOf
  const found = typeof plain === 'function' ? plain.call(value) : value
  return typeof found === 'object' && found !== null ? JSON.stringify(found) : String(found ?? '')
}

function escapeOutput(value: unknown): string {
  const text = current.escape?.(textOf(value)) ?? textOf(value)
  return current.isInJson ? JSON.stringify(text).slice(1, -1) : text
}

function engineFor({ zone, isStrict = false }: Style): LiquidJs.Liquid {
  const key = `${zone} ${isStrict}`
  const known = engines.get(key)
  if (known) return known
  const { Liquid } = createRequire(import.meta.url)('liquidjs') as typeof LiquidJs
  const engine = new Liquid({
    ...{ templates: {}, ownPropertyOnly: true, strictFilters: true, strictVariables: isStrict, lenientIf: true },
    ...{ parseLimit: MAX_TEMPLATE_LENGTH, renderLimit: MAX_RENDER_MS, memoryLimit: MAX_MEMORY },
    ...{ timezoneOffset: zone, locale: 'en-US', outputEscape: escapeOutput },
  })
  for (const tag of REMOVED_TAGS) delete engine.tags[tag]
  engine.registerFilter('raw', (value) => value)
  // It writes a whole JSON value, so only what is within its strings needs care.
  const json = (value: unknown): string =>
    JSON.stringify(value ?? null, (_key, each) => (typeof each === 'string' ? (current.escape?.(each) ?? each) : each))
  engine.registerFilter('json', { raw: true, handler: json })
  engines.set(key, engine)
  return engine
}

export function isTemplate(text: string): boolean {
  return text.includes('{{') || text.includes('{%')
}

function refusal(field: string, what: string, error: unknown): Refusal {
  const cause = printable(shorten(messageOf(error)))
  return new Refusal('invalid_request', `The template in "${field}" ${what}: ${cause}`, { field })
}

export function checkTemplate(template: string, field: string): void {
  try {
    if (isTemplate(template)) engineFor({ zone: 'UTC' }).parse(template)
  } catch (error) {
    throw refusal(field, 'cannot be read', error)
  }
}

/** Throws a refusal that names `field`. */
export function renderText(template: string, scope: object, style: Style, field: string): string {
  if (!isTemplate(template)) return template
  return rendering(style, field, (engine) => engine.parseAndRenderSync(template, scope))
}

/** As `renderText`, but a template that is one `{{ … }}` and gives a number or a boolean stays that. */
export function renderValue(template: string, scope: object, style: Style, field: string): string | number | boolean {
  const text = renderText(template, scope, style, field)
  const [, expression] = LONE_OUTPUT.exec(template) ?? []
  const value = expression && rendering(style, field, (engine) => engine.evalValueSync(expression, scope))
  return typeof value === 'boolean' || (typeof value === 'number' && Number.isFinite(value)) ? value : text
}

function rendering<Result>(style: Style, field: string, render: (engine: LiquidJs.Liquid) => Result): Result {
  current = style
  try {
    const result = render(engineFor(style))
    if (typeof result === 'string' && result.length > MAX_OUTPUT_LENGTH)
      throw new Error(`its text is over ${MAX_OUTPUT_LENGTH} characters`)
    return result
  } catch (error) {
    throw refusal(field, 'could not be filled in', error)
  }
}
