import type { ComponentChildren, VNode } from 'preact'
import { link, route } from '../client/route'

export interface Tab {
  key: string
  title: string
  render(): ComponentChildren
}

/** The tab is the step after `base` in the address. Changing it replaces the history's entry, so Back leaves the item. */
export function Tabs({ base, tabs }: { base: string[]; tabs: (Tab | false)[] }): VNode {
  const shown = tabs.filter((tab) => tab !== false)
  const current = shown.find(({ key }) => key === route.value.steps[base.length]) ?? shown[0]
  const replace = (event: Event): void => {
    event.preventDefault()
    location.replace((event.currentTarget as HTMLAnchorElement).href)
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
              onClick={replace}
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
