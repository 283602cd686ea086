import { type JsonObject, own } from '../../common/json.js'
import { quote } from '../../common/text.js'
import { textOf, unreadable } from '../../router/dialects/dialect.js'
import type { Announcer, Found } from '../../router/discovery/found.js'
import { addressIn, announcedObject, listIn, objectIn } from '../announcements.js'
import { COMPONENTS } from './components.js'
import { Entity } from './entity.js'
import { expanded, withBase } from './keys.js'

/** What the components of one device's announcement have from it, unless they say otherwise. */
const SHARED = /^(~|device|origin|state_topic|command_topic|availability.*|payload_(not_)?available)$/

const MOST_SHARED_BYTES = 4 * 1024 * 1024

export const announcer: Announcer = {
  dialect: 'homeassistant',
  filters: ['homeassistant/+/+/config', 'homeassistant/+/+/+/config'],
  isSecondHand: true,
  read({ topic, payload }) {
    const [, component = '', ...ids] = topic.split('/').slice(0, -1)
    const [node, objectId] = [ids[0] as string, ids.at(-1) as string]
    const body = announcedObject(payload)
    if (!body) return { found: [] }
    const config = expanded(body)
    // The same entities follow in the other form.
    if (config.migrate_discovery === true) return undefined
    if (component !== 'device') return { found: [foundIn(component, objectId, config, node)] }
    const shared = Object.entries(config).filter(([key]) => SHARED.test(key))
    const components = Object.entries(objectIn(config.components))
    // What they share is read once for each.
    if (components.length * JSON.stringify(shared).length > MOST_SHARED_BYTES)
      throw unreadable(`Its ${components.length} components share too much`)
    const found = components.flatMap(([id, given]) => {
      const { platform, ...settings } = expanded(objectIn(given))
      // One with only its platform is being removed.
      if (Object.keys(settings).length === 0) return []
      const hasOwnAvailability = 'availability' in settings || 'availability_topic' in settings
      const inherited = shared.filter(([key]) => !(hasOwnAvailability && /^availability(_topic)?$/.test(key)))
      return foundIn(
        String(platform),
        id,
        { ...Object.fromEntries(inherited), ...settings, device: config.device ?? {} },
        node,
      )
    })
    return { found }
  },
}

function foundIn(component: string, objectId: string, config: JsonObject, node: string): Found {
  const entity = new Entity(objectId, withBase(config))
  const describe = own(COMPONENTS, component)
  if (describe) {
    describe(entity)
    entity.readAvailability()
  } else {
    entity.skip('', `Entities of the kind ${quote(component)} are not understood`)
  }
  const device = objectIn(config.device)
  const connections = listIn(device.connections).map((each) => listIn(each)[1] ?? null)
  const marks = [...[device.identifiers ?? []].flat().map(String).sort(), ...connections.filter(Boolean).map(String)]
  return {
    key: marks[0] ?? node,
    part: `${component}/${node}/${objectId}`,
    // Only one of a device's entities need have its name.
    name: textOf(device.name) ?? (marks.length === 0 && node === objectId ? textOf(config.name) : undefined),
    idHint: marks.length === 0 ? node : undefined,
    model: textOf(device.model),
    addresses: marks.flatMap(addressIn),
    description: entity.description,
  }
}
