import type { VNode } from 'preact'
import { ForeignEntity } from '../panels/foreign-entity'
import { Admin } from './admin/admin'
import { AlertPage, Alerts } from './alerts/alerts'
import { Channels } from './alerts/channels'
import { AlertRules } from './alerts/rules'
import { BatchList } from './commands/batch-list'
import { BatchPage } from './commands/batch-page'
import { CommandList } from './commands/command-list'
import { CommandPage } from './commands/command-page'
import { Bridges } from './connections/bridges'
import { ClientPage } from './connections/client-page'
import { Clients } from './connections/clients'
import { Nodes } from './connections/nodes'
import { RefusedLogins } from './connections/refused-logins'
import { ControlsPage } from './controls/controls-page'
import { DeviceList } from './devices/device-list'
import { DevicePage } from './devices/device-page'
import { Found } from './devices/found'
import { Templates } from './devices/templates'
import { Overview } from './overview/overview'
import { ReactionPage } from './schedules/reaction-page'
import { Reactions } from './schedules/reactions'
import { ScheduleList } from './schedules/schedule-list'
import { SchedulePage } from './schedules/schedule-page'
import { SessionList } from './sessions/session-list'
import { SessionPage } from './sessions/session-page'
import { Topics } from './topics/topics'

/** By the first step of the address. `id` is the second. */
export const PAGES: Record<string, (id: string) => VNode> = {
  '': () => <Overview />,
  devices: (id) => (id ? <DevicePage key={id} id={id} /> : <DeviceList />),
  controls: () => <ControlsPage />,
  found: () => <Found />,
  sessions: (id) => (id ? <SessionPage key={id} id={id} /> : <SessionList />),
  provisioning: () => <Templates />,
  commands: (id) => (id ? <CommandPage key={id} id={id} /> : <CommandList />),
  batches: (id) => (id ? <BatchPage key={id} id={id} /> : <BatchList />),
  schedules: (id) => (id ? <SchedulePage key={id} id={id} /> : <ScheduleList />),
  reactions: (id) => (id ? <ReactionPage key={id} id={id} /> : <Reactions />),
  alerts: (id) => (id ? <AlertPage key={id} id={id} /> : <Alerts />),
  'alert-rules': () => <AlertRules />,
  channels: () => <Channels />,
  topics: () => <Topics />,
  clients: (id) => (id ? <ClientPage key={id} id={id} /> : <Clients />),
  refused: () => <RefusedLogins />,
  bridges: () => <Bridges />,
  nodes: () => <Nodes />,
  admin: () => <Admin />,
  entity: (id) => <ForeignEntity id={id} />,
}
