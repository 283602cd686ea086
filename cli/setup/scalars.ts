import type { Json } from '../../common/json.js'
import type { Shape } from '../../common/schema-fields.js'
import { quote } from '../../common/text.js'

const NULL = /^(|~|null)$/i
const DECIMAL = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i
const YES = /^(true|yes|on)$/i
const NO = /^(false|no|off)$/i

/** The text could mean two things. */
export class Ambiguous extends Error {}

/**
 * What a value without quotes means. YAML would go by its looks, and make 7 of the id `007`. Here the field decides, and
 * what fits no type of the field stays text, for the server to refuse.
 */
export function meaningOf(text: string, shape: Shape | undefined): Json {
  const types = [shape?.type ?? []].flat()
  if (shape?.enum) return shape.enum.includes(true) && YES.test(text) ? true : text
  if (types.length === 0) return inPayload(text)
  if (NULL.test(text) && (types.includes('null') || !types.includes('string') || !/^null$/i.test(text))) return null
  const isNumeric = types.includes('number') || types.includes('integer')
  if (types.includes('string')) {
    if (types.includes('boolean') && /^(true|false)$/i.test(text)) return YES.test(text)
    return isNumeric && isPlainNumber(text) ? Number(text) : text
  }
  if (types.includes('boolean') && (YES.test(text) || NO.test(text))) return YES.test(text)
  return isNumeric && DECIMAL.test(text) && Number.isFinite(Number(text)) ? Number(text) : text
}

/** Whether it would be written the same again. */
function isPlainNumber(text: string): boolean {
  return DECIMAL.test(text) && String(Number(text)) === text
}

/** No schema says what a device expects, so nothing is guessed. `on` and `off` are what most switches take as text. */
function inPayload(text: string): Json {
  const refuse = (other: Json): never => {
    throw new Ambiguous(
      `${text} could be meant in two ways. Write ${JSON.stringify(other)}, or ${quote(text)} for the text`,
    )
  }
  if (NULL.test(text)) return null
  if (/^(true|false)$/i.test(text)) return YES.test(text)
  if (/^(yes|no)$/i.test(text)) refuse(YES.test(text))
  if (isPlainNumber(text)) return Number(text)
  if (/^0\d+$/.test(text)) return text
  if ((DECIMAL.test(text) || /^0(x[\da-f]+|o[0-7]+)$/i.test(text)) && Number.isFinite(Number(text)))
    refuse(Number(text))
  return text
}
