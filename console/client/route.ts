import { signal } from '@preact/signals'

export interface Route {
  /** The decoded segments after `#/`. */
  steps: string[]
  query: URLSearchParams
}

function decode(step: string): string {
  try {
    return decodeURIComponent(step)
  } catch {
    return step
  }
}

function read(): Route {
  const [steps = '', query] = location.hash.replace(/^#\/?/, '').split('?')
  return { steps: steps.split('/').map(decode), query: new URLSearchParams(query) }
}

export const route = signal(read())

/** How many of the console's own pages lie behind this one. Each entry of the history remembers its own. */
let depth: number = history.state ?? 0
history.replaceState(depth, '')
addEventListener('hashchange', () => {
  depth = history.state ?? depth + 1
  replace(location.hash)
})

export function link(...steps: string[]): string {
  return `#/${steps.map(encodeURIComponent).join('/')}`
}

/** The browser's history is the stack of expanded items: this pushes, and Back pops. */
export function go(hash: string): void {
  location.hash = hash
}

export function replace(hash: string): void {
  history.replaceState(depth, '', hash)
  route.value = read()
}

export function queryValue(name: string): string {
  return route.value.query.get(name) ?? ''
}

/** A list keeps its search, filters and page in the address, so that Back finds them. Other rows start at page 1. */
export function setQuery(name: string, value: string): void {
  const isPage = (key: string): boolean => key.endsWith('Page')
  const kept = [...route.value.query].filter(([key]) => key !== name && (isPage(name) || !isPage(key)))
  const query = String(new URLSearchParams(value ? [...kept, [name, value]] : kept))
  replace(link(...route.value.steps) + (query && `?${query}`))
}

/** An item that was opened by its address has nothing behind it, so its list stands in. */
export function back(): void {
  const [section = ''] = route.value.steps
  if (depth > 0) history.back()
  else replace(link(section === 'entity' ? '' : section))
}
