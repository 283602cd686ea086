import { isObject } from '../../common/json.js'
import { textOf, unreadable } from '../../router/dialects/dialect.js'
import type { Announcer, Found } from '../../router/discovery/found.js'
import { addressIn, announcedJson, behindAnyPrefix, listIn, objectIn } from '../announcements.js'
import { describeExposes } from './exposes.js'
import { availabilityOf } from './firmware.js'

const LIST = 'bridge/devices'

export const announcer: Announcer = {
  dialect: 'zigbee2mqtt',
  filters: behindAnyPrefix(LIST),
  read({ topic: listTopic, payload }) {
    const base = listTopic.slice(0, -LIST.length - 1)
    const devices = announcedJson(payload) ?? []
    if (!Array.isArray(devices)) throw unreadable('It must be a list of devices')
    const found = devices
      .map(objectIn)
      .flatMap(({ ieee_address, friendly_name, type, disabled, definition }): Found[] => {
        const [key, name] = [textOf(ieee_address), textOf(friendly_name)]
        // One with no definition is still being interviewed.
        if (!key || !name || type === 'Coordinator' || disabled === true || !isObject(definition)) return []
        const topic = `${base}/${name}`
        const exposed = describeExposes(listIn(definition.exposes), topic)
        const description = { ...exposed, availability: availabilityOf(base, topic), isComplete: true }
        return [{ key, name, topic, model: textOf(definition.model), addresses: addressIn(key), description }]
      })
    return { found }
  },
}
