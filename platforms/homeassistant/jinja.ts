import type { Scalar } from '../../access/description.js'

/* Reads the common forms of Home Assistant's templates. Nothing is ever run, and what is not known gives `undefined`. */

const LONGEST = 1000
const TEXT = String.raw`'[^'\\]*'|"[^"\\]*"`
const NUMBER = String.raw`-?\d+(?:\.\d+)?`
const LITERAL = `${TEXT}|${NUMBER}|[Tt]rue|[Ff]alse`
const STEP = String.raw`\.get\((${TEXT})(?:, ?[^()]*)?\)|\.(\w+)|\[(${TEXT}|\d+)\]`
const PATH = new RegExp(`^(?:value|value_json((?:${STEP})*))$`)
/** These change how a value is written, or stand in for a missing one. */
const HARMLESS = / ?\| ?(?:float|int|round|default|d|is_defined|trim|string|lower|upper|truncate)\b(?: ?\([^()]*\))?/g
const IS_THERE = /^(?:[\w.[\]'"-]+ is (?:defined|not none|not undefined)|(?:'[^']*'|"[^"]*") in [\w.]+)$/i
const NOTHING = /^(?:|''|""|none|'none'|"none"|\{\{ ?none ?\}\}|\{\{ ?this\.state ?\}\}|this\.state)$/i

/** Where a template finds its value. */
export interface Found {
  field?: string
  scale?: number
  /** It gives `yes` if the value is `equals`, or without that if it is true, and else `no`. */
  test?: { equals?: Scalar; yes: string; no: string }
}

export function readStateTemplate(template: string): Found | undefined {
  if (template.length > LONGEST) return undefined
  const text = template
    .replace(/\s+/g, ' ')
    .replace(/(\{[{%])-/g, '$1')
    .replace(/-([}%]\})/g, '$1')
    .trim()
  const block = /^\{% ?if (.+?) ?%\}(.*?)(?:\{% ?else ?%\}(.*?))?\{% ?endif ?%\}$/.exec(text)
  if (block) {
    const [, condition = '', yes = '', no = ''] = block.map((part) => part?.trim())
    if (onlyGuards(condition, no)) return readStateTemplate(yes)
    return /\{[{%]/.test(yes + no) ? undefined : readTest(condition, yes, no)
  }
  const expression = /^\{\{((?:(?!\}\}).)+)\}\}$/.exec(text)?.[1]?.trim()
  if (expression === undefined) return undefined
  const [, yes = '', condition, no = ''] = /^(.+?) if (.+?)(?: else (.+))?$/.exec(expression) ?? []
  if (condition === undefined)
    return readValue(expression) ?? (/[=!]=| is /.test(expression) ? readTest(expression, 'True', 'False') : undefined)
  if (onlyGuards(condition, no)) return readValue(yes)
  const [ifYes, ifNo] = [literalOf(yes), literalOf(no)]
  return ifYes === undefined || ifNo === undefined ? undefined : readTest(condition, String(ifYes), String(ifNo))
}

/** As a control's `payload`. `variable` is what the template calls the value. */
export function readCommandTemplate(template: string, variable = 'value'): string | undefined {
  if (template.length > LONGEST) return undefined
  const placeholder = new RegExp(
    String.raw`\{\{-?\s*${variable}\s*(?:\|\s*(?:string|float|(int)|(tojson|to_json))\s*)?-?\}\}`,
    'g',
  )
  const payload = template
    .trim()
    .replace(placeholder, (_all, _int, json) => (json ? '{{ value | json }}' : '{{ value }}'))
  return /\{[{%#]/.test(template.replace(placeholder, '')) ? undefined : payload
}

/** A light's template for "on", less what it adds when it is given a brightness or a colour too. */
export function withoutOptionalParts(template: string): string {
  if (template.length > LONGEST) return template
  return template.replace(/\s*\{%-?\s*if [\w\s]+ is defined\s*-?%\}(?:(?!\{%).)*\{%-?\s*endif\s*-?%\}\s*/gs, '')
}

/** Whether an `if` only keeps a missing value from being read. */
function onlyGuards(condition: string, otherwise: string): boolean {
  return condition.split(' and ').every((each) => IS_THERE.test(each)) && NOTHING.test(otherwise)
}

function literalOf(text: string): Scalar | undefined {
  if (!new RegExp(`^(?:${LITERAL})$`).test(text)) return undefined
  if (/^['"]/.test(text)) return text.slice(1, -1)
  return /^[tf]/i.test(text) ? /^t/i.test(text) : Number(text)
}

function readValue(expression: string): Found | undefined {
  let text = expression.replace(HARMLESS, '').trim()
  let scale: number | undefined
  for (;;) {
    const [, product, operator, factor] = new RegExp(`^(.+?) ?([*/]) ?(${NUMBER})$`).exec(text) ?? []
    const inner = product ?? /^(?:float|int)?\((.+)\)$/.exec(text)?.[1]
    if (inner === undefined) break
    if (product) scale = (scale ?? 1) * (operator === '*' ? Number(factor) : 1 / Number(factor))
    text = inner.trim()
  }
  const path = PATH.exec(text)
  if (!path || !Number.isFinite(scale ?? 1)) return undefined
  const steps = Array.from(
    (path[1] ?? '').matchAll(new RegExp(STEP, 'g')),
    ([, got, named, indexed]) => named ?? String(literalOf(got ?? indexed ?? '')),
  )
  return { ...(steps.length > 0 && { field: steps.join('.') }), ...(scale !== undefined && { scale }) }
}

function readTest(condition: string, yes: string, no: string): Found | undefined {
  const plain = condition.replace(/^\(([^()]*)\)$/, '$1').trim()
  if (plain.startsWith('not ')) return readTest(plain.slice(4), no, yes)
  const [, subject = plain, operator, literal] =
    new RegExp(`^(.+?) ?(==|!=| is not | is ) ?(${LITERAL})$`).exec(plain) ?? []
  const found = readValue(subject)
  if (!found || found.scale !== undefined) return undefined
  if (literal === undefined) return { ...found, test: { yes, no } }
  const equals = literalOf(literal) as Scalar
  return { ...found, test: /!=|not/.test(operator ?? '') ? { equals, yes: no, no: yes } : { equals, yes, no } }
}
