import { networkInterfaces } from 'node:os'
import type { Scheme } from '../api/api.js'
import type { Settings } from './settings/schema.js'

export const SCHEMES: Scheme[] = ['mqtt', 'mqtts', 'http', 'https']

export function hostFor(scheme: Scheme, { host, requireTls }: Settings): string {
  return requireTls && !scheme.endsWith('s') ? '127.0.0.1' : host
}

function isEveryAddress(host: string): boolean {
  return host === '0.0.0.0' || host === '::'
}

function urlOf(scheme: Scheme, host: string, port: number): string {
  return `${scheme}://${host.includes(':') ? `[${host}]` : host}:${port}`
}

/** Where a program on this machine reaches a listener. */
export function localUrl(scheme: Scheme, port: number, settings: Settings): string {
  const host = hostFor(scheme, settings)
  return urlOf(scheme, isEveryAddress(host) ? '127.0.0.1' : host, port)
}

/** Where other machines most likely reach it. */
export function publicUrl(scheme: Scheme, port: number, settings: Settings): string {
  const host = hostFor(scheme, settings)
  if (!isEveryAddress(host)) return urlOf(scheme, host, port)
  const lan = Object.values(networkInterfaces())
    .flat()
    .find((each) => each?.family === 'IPv4' && !each.internal)
  return urlOf(scheme, settings.tlsNames?.find((name) => !name.startsWith('*')) ?? lan?.address ?? 'localhost', port)
}

/** Where other machines most likely reach this node's API, and not that of another with the same certificate names. */
export function ownUrl({ http, https }: Partial<Record<Scheme, number>>, settings: Settings): string | undefined {
  const unnamed = { ...settings, tlsNames: undefined }
  if (http && !(settings.requireTls && https)) return publicUrl('http', http, unnamed)
  return https ? publicUrl('https', https, unnamed) : undefined
}
