import { Principals } from '../../access/principals.js'
import { dropQueued } from '../../broker/sessions/drop-queued.js'
import { TopicTree } from '../../common/topic-tree.js'
import { commandFilters, describe } from '../../router/described/descriptions.js'
import { custom } from '../../router/described/firmware.js'
import type { Dialects } from '../../router/dialects/dialects.js'
import type { Runtime } from '../../runtime/runtime.js'

/** What was published straight to a device's command topic waits in an MQTT session, and has no record. */
export async function dropQueuedCommands(runtime: Runtime, dialects: Dialects): Promise<number> {
  const described = await describedCommandTopics(runtime, dialects)
  return dropQueued(runtime, (topic, owner) => {
    let isCommand = dialects.addresseeOf(topic)?.deviceId === owner.name
    // With no carrier named, any session may be the device's.
    described.match(topic, ({ id, carrier = owner.name }) => {
      isCommand ||= owner.name === carrier || owner.name === id
    })
    return isCommand
  })
}

interface Addressee {
  id: string
  carrier: string | undefined
}

async function describedCommandTopics(runtime: Runtime, dialects: Dialects): Promise<TopicTree<string, Addressee>> {
  const topics = new TopicTree<string, Addressee>()
  const principals = new Principals(runtime)
  await principals.start()
  for (const device of principals.all()) {
    if (device.kind !== 'device' || !device.described) continue
    const { name: id, dialect, described } = device
    for (const filter of commandFilters(describe(device, described, dialects.firmware(dialect) ?? custom)))
      topics.set(filter, id, { id, carrier: described.carrier ?? undefined })
  }
  return topics
}
