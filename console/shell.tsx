import type { VNode } from 'preact'
import { useEffect, useLayoutEffect, useRef } from 'preact/hooks'
import { loadMe, logOut } from './client/api'
import { isDisconnected, watchServer } from './client/live'
import { entryOf, type MenuEntry, menu } from './client/menu'
import type { Me, Panel } from './client/records'
import { isOnlyForControls } from './client/rights'
import { link, replace, route } from './client/route'
import { PAGES } from './pages/pages'
import { PanelFrame, usePanels } from './panels/panel-frame'
import { Empty, Heading } from './ui/basics'
import { Button, Toast } from './ui/buttons'
import { Icon } from './ui/icons'
import { appearance, switchTheme } from './ui/theme'

/** Reached by links alone. */
const UNLISTED = ['entity']

function pageAt(key: string, id: string, panels: Panel[]): VNode {
  const panel = panels.find(({ panelId }) => panelId === key)
  if (!panel)
    return ((entryOf(key) || UNLISTED.includes(key)) && PAGES[key]?.(id)) || <Empty>There is no such page.</Empty>
  return (
    <>
      <Heading title={panel.title} />
      <PanelFrame key={key} panel={panel} />
    </>
  )
}

/** `/` goes to the page's search. */
function listenForSlash(): () => void {
  const press = (event: KeyboardEvent): void => {
    if (event.key !== '/' || (event.target as Element).closest('input, textarea, select, dialog')) return
    const search = document.querySelector<HTMLElement>('main input[type=search]')
    if (search) event.preventDefault()
    search?.focus()
  }
  addEventListener('keydown', press)
  return () => removeEventListener('keydown', press)
}

export function Shell({ user }: { user: Me }): VNode {
  const [step, id = ''] = route.value.steps
  const key = step || (isOnlyForControls() ? 'controls' : '')
  const panels = usePanels('main')
  const entries = [
    ...menu(),
    ...panels.map(({ panelId, title }): MenuEntry => ({ title, icon: 'panel', pages: [[panelId, title]] })),
  ]
  const current = entryOf(key, entries)
  const main = useRef<HTMLElement>(null)
  useEffect(watchServer, [])
  useEffect(listenForSlash, [])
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
          {entries.map((entry) => {
            const [first = ''] = entry.pages[0] ?? []
            return (
              <a key={first} href={link(first)} aria-current={entry === current ? 'page' : undefined}>
                <Icon name={entry.icon} />
                <span>{entry.title}</span>
              </a>
            )
          })}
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
        {pageAt(key, id, panels)}
      </main>
      <Toast />
    </div>
  )
}
