import { signal } from '@preact/signals'

const STORAGE_KEY = 'signalbox.theme'
const system = matchMedia('(prefers-color-scheme: dark)')

/** The system's, until someone chooses the other. */
export const appearance = signal<'light' | 'dark'>('light')

function apply(): void {
  const isDark = (localStorage.getItem(STORAGE_KEY) ?? (system.matches ? 'dark' : 'light')) === 'dark'
  document.documentElement.dataset.theme = isDark ? 'dark' : 'light'
  appearance.value = isDark ? 'dark' : 'light'
}

export function switchTheme(): void {
  const next = appearance.value === 'dark' ? 'light' : 'dark'
  if (system.matches === (next === 'dark')) localStorage.removeItem(STORAGE_KEY)
  else localStorage.setItem(STORAGE_KEY, next)
  apply()
}

system.addEventListener('change', apply)
apply()
