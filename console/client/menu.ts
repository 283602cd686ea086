import type { IconName } from '../ui/icons'
import { me } from './api'
import { hasTopics, isAdmin, isOnlyForControls, mayCommand } from './rights'

export interface MenuEntry {
  title: string
  icon: IconName
  /** Each the first step of an address, and a title. Several are shown as tabs. */
  pages: [key: string, title: string][]
}

function entry(title: string, icon: IconName, ...pages: ([string, string] | false)[]): MenuEntry {
  return { title, icon, pages: pages.filter((page) => page !== false) }
}

export function hasDialect(name: string): boolean {
  return me.value?.server.dialects.includes(name) ?? false
}

/** The pages that the user's role may use. */
export function menu(): MenuEntry[] {
  const isPlain = isOnlyForControls()
  return [
    entry('Overview', 'overview', !isPlain && ['', 'Overview']),
    entry('Controls', 'controls', mayCommand(undefined, 'set') && ['controls', 'Controls']),
    entry(
      'Devices',
      'devices',
      ['devices', 'Devices'],
      isAdmin() && ['found', 'Found'],
      hasDialect('biot') && !isPlain && ['sessions', 'Usage sessions'],
      hasDialect('aws') && isAdmin() && ['provisioning', 'Provisioning'],
    ),
    entry('Commands', 'commands', ['commands', 'Commands'], ['batches', 'Batches']),
    entry('Automation', 'automation', ['schedules', 'Schedules'], ['reactions', 'Reactions']),
    entry('Alerts', 'alerts', ['alerts', 'Alerts'], ['alert-rules', 'Rules'], isAdmin() && ['channels', 'Channels']),
    entry('Topics', 'topics', (hasTopics('subscribe') || hasTopics('publish')) && ['topics', 'Topics']),
    entry(
      'Connections',
      'connections',
      !isPlain && ['clients', 'Clients'],
      isAdmin() && ['refused', 'Refused logins'],
      isAdmin() && ['bridges', 'Bridges'],
      isAdmin() && ['nodes', 'Nodes'],
    ),
    entry('Admin', 'admin', isAdmin() && ['admin', 'Admin']),
  ].filter(({ pages }) => pages.length > 0)
}

export function entryOf(key: string | undefined, entries = menu()): MenuEntry | undefined {
  return entries.find(({ pages }) => pages.some(([each]) => each === key))
}
