import type { VNode } from 'preact'
import { useEffect, useLayoutEffect, useRef } from 'preact/hooks'
import { loadMe, logOut } from './client/api'
import { isDisconnected, watchServer } from './client/live'
import type { Me, Panel } from './client/records'
import { hasTopics, isAdmin } from './client/rights'
import { link, replace, route } from './client/route'
import { Admin } from './pages/admin/admin'
import { BatchPage } from './pages/commands/batch-page'
import { CommandList } from './pages/commands/command-list'
import { CommandPage } from './pages/commands/command-page'
import { DeviceList } from './pages/devices/device-list'
import { DevicePage } from './pages/devices/device-page'
import { Overview } from './pages/overview'
import { Reactions } from './pages/schedules/reactions'
import { ScheduleList } from './pages/schedules/schedule-list'
import { SchedulePage } from './pages/schedules/schedule-page'
import { SessionList } from './pages/sessions/session-list'
import { SessionPage } from './pages/sessions/session-page'
import { Topics } from './pages/topics'
import { ForeignEntity } from './panels/foreign-entity'
import { PanelFrame, usePanels } from './panels/panel-frame'
import { Empty, Heading } from './ui/basics'
import { Button, Toast } from './ui/buttons'
import { appearance, switchTheme } from './ui/theme'

interface Section {
  key: string
  /** Without one it is not in the menu. */
  title?: string
  render(id: string): VNode
}

function sectionsFor(panels: Panel[]): Section[] {
  const sections: (Section | false)[] = [
    { key: '', title: 'Overview', render: () => <Overview /> },
    { key: 'devices', title: 'Devices', render: (id) => (id ? <DevicePage key={id} id={id} /> : <DeviceList />) },
    { key: 'commands', title: 'Commands', render: (id) => (id ? <CommandPage key={id} id={id} /> : <CommandList />) },
    {
      key: 'schedules',
      title: 'Schedules',
      render: (id) => (id ? <SchedulePage key={id} id={id} /> : <ScheduleList />),
    },
    { key: 'reactions', title: 'Reactions', render: () => <Reactions /> },
    { key: 'sessions', title: 'Sessions', render: (id) => (id ? <SessionPage key={id} id={id} /> : <SessionList />) },
    (hasTopics('subscribe') || hasTopics('publish')) && { key: 'topics', title: 'Topics', render: () => <Topics /> },
    ...panels.map((panel) => ({
      key: panel.panelId,
      title: panel.title,
      render: () => (
        <>
          <Heading title={panel.title} />
          <PanelFrame key={panel.panelId} panel={panel} />
        </>
      ),
    })),
    isAdmin() && { key: 'admin', title: 'Admin', render: () => <Admin /> },
    { key: 'batches', render: (id) => <BatchPage key={id} id={id} /> },
    { key: 'entity', render: (id) => <ForeignEntity id={id} /> },
  ]
  return sections.filter((section) => section !== false)
}

export function Shell({ user }: { user: Me }): VNode {
  const [key, id = ''] = route.value.steps
  const sections = sectionsFor(usePanels('main'))
  const main = useRef<HTMLElement>(null)
  useEffect(watchServer, [])
  useLayoutEffect(() => {
    // So that the keyboard and a screen reader go on from the new page.
    main.current?.focus({ preventScroll: true })
    scrollTo(0, 0)
    // The role may have changed since the login.
    loadMe().catch(() => {})
  }, [key, key !== 'admin' && id])
  return (
    <div class="shell">
      <aside>
        <a class="brand" href={link('')}>
          <img src="./icon.svg" alt="" /> Signalbox
        </a>
        <nav aria-label="Main">
          {sections
            .filter(({ title }) => title)
            .map((section) => (
              <a key={section.key} href={link(section.key)} aria-current={section.key === key ? 'page' : undefined}>
                {section.title}
              </a>
            ))}
        </nav>
        <footer>
          <span class="muted">
            {user.name} · {user.role.name}
          </span>
          <div class="actions">
            <button type="button" onClick={switchTheme}>
              {appearance.value === 'dark' ? 'Light' : 'Dark'}
            </button>
            <Button onClick={() => logOut().finally(() => replace(link()))}>Log out</Button>
          </div>
        </footer>
      </aside>
      <main ref={main} tabIndex={-1} class="stack">
        {isDisconnected.value && (
          <p class="banner" role="alert">
            Disconnected from the server, so what you see may be out of date. Trying again…
          </p>
        )}
        {sections.find((section) => section.key === key)?.render(id) ?? <Empty>There is no such page.</Empty>}
      </main>
      <Toast />
    </div>
  )
}
