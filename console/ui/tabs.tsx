import type { ComponentChildren, VNode } from 'preact'
import { entryOf } from '../client/menu'
import { link, replace, route } from '../client/route'
import { Heading, type Parent } from './basics'

export interface Tab {
  key: string
  title: string
  render(): ComponentChildren
}

/** The tab is the step after `base` in the address. Changing it replaces the history's entry, so Back leaves the item. */
export function Tabs({ base, tabs }: { base: string[]; tabs: (Tab | false)[] }): VNode {
  const shown = tabs.filter((tab) => tab !== false)
  const current = shown.find(({ key }) => key === route.value.steps[base.length]) ?? shown[0]
  const open = (event: MouseEvent): void => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return
    event.preventDefault()
    replace((event.currentTarget as HTMLAnchorElement).hash)
  }
  return (
    <>
      {shown.length > 1 && (
        <nav class="tabs" aria-label="Sections">
          {shown.map(({ key, title }) => (
            <a
              key={key}
              href={link(...base, key)}
              aria-current={key === current?.key ? 'page' : undefined}
              onClick={open}
            >
              {title}
            </a>
          ))}
        </nav>
      )}
      <div class="stack" key={current?.key}>
        {current?.render()}
      </div>
    </>
  )
}

/** The heading of a page that shares its entry in the menu with others, which are its tabs. */
export function SharedHeading({ children }: Parent): VNode {
  const [current] = route.value.steps
  const { title = '', pages = [] } = entryOf(current) ?? {}
  return (
    <>
      <Heading title={title}>{children}</Heading>
      {pages.length > 1 && (
        <nav class="tabs" aria-label="Sections">
          {pages.map(([key, name]) => (
            <a key={key} href={link(key)} aria-current={key === current ? 'page' : undefined}>
              {name}
            </a>
          ))}
        </nav>
      )}
    </>
  )
}
