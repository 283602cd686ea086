import { printable, shorten } from '../../common/text.js'
import type { AlertView } from '../alerts/alert.js'
import { withoutMentions } from '../templates/templates.js'

export const ALERT_EVENTS = ['firing', 'repeat', 'resolved'] as const
export type AlertEvent = (typeof ALERT_EVENTS)[number]

/** One thing that a channel is to be told. */
export interface Notice {
  event: AlertEvent
  cause: string
  alert: AlertView
  text: string
  deviceName: string | undefined
  repeatMs: number | undefined
}

/** What goes out at one time, before a service's format. */
export interface Message {
  title: string
  /** Plain, with a line for each thing that it tells. */
  text: string
  link: string | undefined
  isUrgent: boolean
  /** How many alerts it tells of, of which `alerts` has the first. */
  count: number
  alerts: (AlertView & { event: AlertEvent })[]
}

const LABELS = { firing: 'Alert', repeat: 'Still firing', resolved: 'Resolved' }
/** Of one rule's alerts in one message, more than this are only named. */
const MOST_SPELLED_OUT = 3
const MOST_NAMED = 10
/** About half a megabyte. Many servers refuse a body of over one. */
const MOST_LISTED = 1000

/** The notices of one group tell the same thing of different devices. */
export function groupOf({ event, alert }: Notice): string {
  return `${event}:${alert.ruleId ?? alert.code}`
}

function headingOf([{ event, alert }, ...others]: [Notice, ...Notice[]]): string {
  return `${LABELS[event]}: ${shorten(printable(alert.title), 100)}${others.length > 0 ? ` (${others.length + 1})` : ''}`
}

function linesOf(group: Notice[], room: number): string[] {
  const texts = group.map(({ text }) => text)
  if (texts.length === 1 || (texts.length <= MOST_SPELLED_OUT && texts.join('').length <= room)) return texts
  const [first, ...others] = group as [Notice, ...Notice[]]
  const names = [...new Set(others.flatMap(({ deviceName }) => deviceName ?? []))]
  const named = names.slice(0, MOST_NAMED).map((name) => shorten(printable(name), 40))
  const listed = names.length > 0 ? `: ${named.join(', ')}${names.length > MOST_NAMED ? ', …' : ''}` : ''
  return [first.text, `And ${others.length} more${listed}`]
}

/** What moves things comes first, and good news last. */
function rankOf([{ event, alert }]: [Notice, ...Notice[]]): number {
  return ALERT_EVENTS.indexOf(event) * 2 + Number(alert.code !== 'follow_up_overdue')
}

/** One message of as many groups as fit in `room` characters, and the notices that it tells. */
export function compose(notices: Notice[], room: number, consoleUrl: string | undefined): [Message, Set<Notice>] {
  const byGroup = new Map<string, [Notice, ...Notice[]]>()
  for (const notice of notices) if (!byGroup.get(groupOf(notice))?.push(notice)) byGroup.set(groupOf(notice), [notice])
  const groups: [Notice, ...Notice[]][] = []
  let length = 0
  for (const group of [...byGroup.values()].sort((a, b) => rankOf(a) - rankOf(b))) {
    length += [headingOf(group), ...linesOf(group, room), '', ''].join('\n').length
    if (groups.length > 0 && length > room) break
    groups.push(group)
  }
  const [first, ...others] = groups as [[Notice, ...Notice[]], ...[Notice, ...Notice[]][]]
  const told = groups.flat()
  const sections = [linesOf(first, room), ...others.map((group) => [headingOf(group), ...linesOf(group, room)])]
  const page = told.length === 1 ? `alerts/${first[0].alert.alertId}` : 'alerts'
  const message = {
    title: withoutMentions(headingOf(first)),
    text: withoutMentions(sections.map((lines) => lines.join('\n')).join('\n\n')),
    link: consoleUrl && `${consoleUrl}/#/${page}`,
    isUrgent: first[0].event !== 'resolved',
    count: told.length,
    alerts: told.slice(0, MOST_LISTED).map(({ event, alert }) => ({ event, ...alert })),
  }
  return [message, new Set(told)]
}

export function testMessage(channel: string, by: string, consoleUrl: string | undefined): Message {
  const text = `The channel ${channel} works. ${printable(by)} has sent this to test it.`
  return {
    title: 'A test from Signalbox',
    text,
    link: consoleUrl && `${consoleUrl}/#/alerts`,
    isUrgent: false,
    count: 0,
    alerts: [],
  }
}
