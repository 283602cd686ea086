import type { Description } from '../../access/description.js'
import { AVAILABILITY_MODES } from '../../access/description.js'
import { messageOf, Refusal } from '../../common/errors.js'
import { isObject } from '../../common/json.js'
import { AnyObject, Closed, OneOf } from '../../common/shapes.js'
import { printable, quote, shorten } from '../../common/text.js'
import { Type } from '../../common/typebox.js'
import { checker } from '../../common/validation.js'
import { checkAvailability, checkControl, checkReading } from '../../router/described/checks.js'
import type { Firmware } from '../../router/described/firmware.js'
import { checkMembers, describe, FUNCTION, NAME } from './check-dialect.js'
import type { DescribedDialect } from './types.js'

const MEMBERS = {
  name: NAME,
  describe: FUNCTION,
  exampleTopic: {
    expected: 'a topic',
    fits: (value: unknown) => typeof value === 'string' && value !== '',
    isOptional: true,
  },
}

const checkShape = checker(
  Closed({
    controls: Type.Optional(AnyObject),
    readings: Type.Optional(AnyObject),
    availability: Type.Optional(Type.Array(AnyObject)),
    availabilityMode: Type.Optional(OneOf(AVAILABILITY_MODES)),
  }),
)

export function givesDescriptions(given: unknown): given is DescribedDialect {
  return isObject(given) && 'describe' in given && !('commandFilter' in given)
}

/** A plugin's dialect that describes its devices. It is tried once, so that a fault ends the start. */
export function adaptFirmware(given: DescribedDialect): Firmware {
  const { name, exampleTopic } = given
  const describeChecked = (device: { id: string; topic: string }): Partial<Description> => {
    const result: unknown = given.describe(device)
    if (!isObject(result) || result instanceof Promise)
      throw new Error(`"describe" must give an object, not ${describe(result)}`)
    const { controls = {}, readings = {}, availability = [], ...rest } = checkShape(JSON.parse(JSON.stringify(result)))
    const each = <Item>(items: object, check: (name: string, item: unknown) => Item): Record<string, Item> =>
      Object.fromEntries(Object.entries(items).map(([key, item]) => [key, check(key, item)]))
    return {
      controls: each(controls, checkControl),
      readings: each(readings, checkReading),
      availability: checkAvailability(availability),
      ...rest,
    }
  }
  try {
    checkMembers(given as never, MEMBERS)
    describeChecked({ id: 'Device-1', topic: exampleTopic ?? '' })
  } catch (error) {
    throw new Error(`The dialect ${quote(name)} is not valid: ${messageOf(error)}`)
  }
  return {
    name,
    ...(exampleTopic && { exampleTopic }),
    describe(device) {
      try {
        return describeChecked(device)
      } catch (error) {
        throw new Refusal(
          'invalid_request',
          `The ${name} dialect cannot describe it: ${printable(shorten(messageOf(error), 500))}`,
        )
      }
    },
  }
}
