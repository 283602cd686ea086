import type { Description } from '../../access/description.js'

export const PREFIX = '%prefix%'
const USUAL_PREFIXES = ['cmnd', 'stat', 'tele']

/** What a device's three kinds of topics start with, each with its slash. */
export interface Roots {
  cmnd: string
  stat: string
  tele: string
}

/** `topic` is a Topic, or a FullTopic in which only %prefix% is left. */
export function rootsOf(topic: string, prefixes = USUAL_PREFIXES): Roots {
  const full = topic.includes(PREFIX) ? topic : `${PREFIX}/${topic}`
  const [cmnd = '', stat = '', tele = ''] = prefixes.map((prefix) =>
    `${full.replaceAll(PREFIX, prefix)}/`.replace(/\/{2,}/g, '/'),
  )
  return { cmnd, stat, tele }
}

/** With SetOption4, an answer comes on its command's own topic, so all of `stat` is listened to. */
export function topicsOf({ cmnd, stat, tele }: Roots, online = 'Online', offline = 'Offline'): Partial<Description> {
  return {
    commandTopics: [`${cmnd}#`],
    reportTopics: [`${stat}+`, `${tele}STATE`, `${tele}SENSOR`],
    availability: [{ topic: `${tele}LWT`, online, offline }],
  }
}

export function rootsIn({
  commandTopics: [commands = ''],
  reportTopics: [answers = '', state = ''],
}: Description): Roots {
  return { cmnd: commands.slice(0, -1), stat: answers.slice(0, -1), tele: state.slice(0, -'STATE'.length) }
}
