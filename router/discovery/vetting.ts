import type { Description } from '../../access/description.js'
import type { Principal, TopicRights } from '../../broker/port.js'
import { Refusal } from '../../common/errors.js'
import { quote, shorten } from '../../common/text.js'
import { matches, topicFault } from '../../common/topics.js'
import { mayCarry } from '../described/carriers.js'
import { checkTopic, workable } from '../described/checks.js'
import { BLANK, commandFilters, layered, reportFilters, withoutOverrides } from '../described/descriptions.js'
import type { Described, Firmware } from '../described/firmware.js'
import type { Dialects } from '../dialects/dialects.js'
import { sampleOf } from './entries.js'
import type { Found } from './found.js'

/* Whether an announcement may say what it does. */

/** There is none for a message that an admin has imported, or that was retained before this release. */
export interface Publisher {
  principal: Principal
  rights: TopicRights | undefined
}

const LONGEST_KEY = 300

/** As it will be stored. */
export function cleaned({ key, idHint, name, model, topic, addresses, part, description }: Found): Found {
  if (key === '' || key.length > LONGEST_KEY)
    throw new Refusal('invalid_request', `What tells the device from others must have 1 to ${LONGEST_KEY} characters`)
  const named = { ...BLANK, ...description }
  const servers = [topic ?? '', ...commandFilters(named), ...reportFilters(named)].find((each) => each.startsWith('$'))
  if (servers) throw new Refusal('forbidden', `${quote(servers)} is a $ topic, which is the server's`)
  checkTopic('topic', topic)
  const short = (text: string | undefined): string | undefined => (text?.trim() ? shorten(text.trim(), 199) : undefined)
  const labels = { idHint: short(idHint), name: short(name), model: short(model), part: short(part) }
  return { key, topic, ...labels, addresses: addresses?.slice(0, 10), description: workable(description) }
}

export function checkTopics(dialects: Dialects, firmware: Firmware, found: Found, publisher?: Publisher): void {
  const { topic } = found
  // A part that has no topic says nothing of those that follow from one.
  const description = layered(
    topic === undefined ? { ...firmware, describe: () => ({}) } : firmware,
    '',
    topic ?? '',
    found.description,
  )
  const taken = commandFilters(description).find((filter) => dialects.isDialectsCommandTopic(sampleOf(filter)))
  if (taken) throw new Refusal('forbidden', `${quote(taken)} is where the devices of another dialect are commanded`)
  if (publisher) checkRights(description, publisher)
}

/** Else anyone who may announce could move a device's controls to topics of their own, and confirm its commands. */
export function checkMayChange(owner: Described, publisher: Publisher | undefined): void {
  const { device, firmware } = owner
  if (!publisher || !device.described) return
  if (!mayCarry(owner, publisher.principal))
    throw new Refusal('forbidden', `It would change ${device.name}, whose carrier is ${device.described.carrier}`)
  checkRights(withoutOverrides(device, device.described, firmware), publisher)
}

/** The publisher must be able to play the device: to hear its commands, and to publish its reports. */
function checkRights(description: Description, { principal, rights }: Publisher): void {
  const unheard = commandFilters(description).find((filter) => !rights?.mayReceive(sampleOf(filter)))
  const reports = reportFilters(description)
  // The right to one topic that a filter matches is enough, since an ACL may list just those that are in use.
  const isShown = (filter: string): boolean =>
    reports.some((topic) => !topicFault(topic) && topic !== filter && matches(filter, topic))
  const unsaid = reports.find((filter) => !rights?.mayPublish(sampleOf(filter)) && !isShown(filter))
  if (unheard) throw new Refusal('forbidden', `${principal.name} may not subscribe to ${quote(unheard)}`)
  if (unsaid) throw new Refusal('forbidden', `${principal.name} may not publish to ${quote(unsaid)}`)
}
