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
addEventListener('hashchange', () => {
  route.value = read()
})

export function link(...steps: string[]): string {
  return `#/${steps.map(encodeURIComponent).join('/')}`
}

/** The browser's history is the stack of expanded items: this pushes, and Back pops. */
export function go(hash: string): void {
  location.hash = hash
}
