import { isIP } from 'node:net'
import { homedir } from 'node:os'
import { resolve } from 'node:path'
import { domainToASCII } from 'node:url'
import { PLACE_EXAMPLE, type Place, readPlace } from '../../common/sun.js'
import { readZone } from '../../common/zones.js'

/** How one kind of setting is read from text. `read` returns `undefined`, or throws, for a bad value. */
export interface Kind<Value> {
  placeholder: string
  /** Completes "must be …". */
  expected: string
  read(text: string): Value | undefined
}

export type Port = number | 'off'

function wholeNumber(text: string, least: number, most: number): number | undefined {
  // Only groups of three count as separators: "1,5" and "1.500" could each mean two things.
  if (!/^\+?(\d+|\d{1,3}([,_ ]\d{3})+)$/.test(text)) return undefined
  const number = Number(text.replace(/\D/g, ''))
  return number >= least && number <= most ? number : undefined
}

export function count(least = 1, most = Number.MAX_SAFE_INTEGER): Kind<number> {
  const range = most === Number.MAX_SAFE_INTEGER ? `of ${least} or more` : `from ${least} to ${most}`
  return { placeholder: 'n', expected: `a whole number ${range}`, read: (text) => wholeNumber(text, least, most) }
}

export const port: Kind<Port> = {
  placeholder: 'port',
  expected: 'a port from 1 to 65535, 0 for any free one, or "off"',
  read: (text) => (text.toLowerCase() === 'off' ? 'off' : wholeNumber(text, 0, 65_535)),
}

export const bytes: Kind<number> = {
  placeholder: 'size',
  expected: 'a size such as 65536, 64KiB or 8MiB',
  read(text) {
    const [, digits = '', unit = ''] = /^(.*?\d) ?(?:([kmg])i?)?b?$/i.exec(text) ?? []
    const number = wholeNumber(digits, 1, Number.MAX_SAFE_INTEGER)
    return number && number * 1024 ** (unit ? 'kmg'.indexOf(unit.toLowerCase()) + 1 : 0)
  },
}

export const flag: Kind<boolean> = {
  placeholder: 'true|false',
  expected: 'true or false',
  read: (text) => (/^(true|yes|on|1)$/i.test(text) ? true : /^(false|no|off|0)$/i.test(text) ? false : undefined),
}

/** The server reads the line itself, since the command line does not load the scheduler. */
export const cronOrOff: Kind<string> = {
  placeholder: 'cron|off',
  expected: 'a cron line such as "0 3 * * *", or "off"',
  read: (text) => (flag.read(text) === false ? 'off' : text),
}

export const path: Kind<string> = {
  placeholder: 'path',
  expected: 'a path',
  read: (text) => resolve(text.replace(/^~(?=\/|$)/, homedir())),
}

export const zone: Kind<string> = { placeholder: 'zone', expected: 'a time zone such as Europe/Berlin', read: readZone }

export const place: Kind<Place> = { placeholder: 'lat,lon', expected: PLACE_EXAMPLE, read: readPlace }

export const webAddress: Kind<string> = {
  placeholder: 'url',
  expected: 'an address such as https://signalbox.lan:8443',
  read(text) {
    // People paste the address of the page that they are on.
    const { protocol, origin, pathname, username, search } = new URL(text.includes('://') ? text : `http://${text}`)
    return /^https?:$/.test(protocol) && !username && !search ? origin + pathname.replace(/\/$/, '') : undefined
  },
}

export function oneOf<const Value extends string>(...values: Value[]): Kind<Value> {
  return {
    placeholder: values.join('|'),
    expected: `one of ${values.join(', ')}`,
    read: (text) => values.find((value) => value === text.toLowerCase()),
  }
}

export function matching(pattern: RegExp, placeholder: string, expected: string): Kind<string> {
  return { placeholder, expected, read: (text) => (pattern.test(text) ? text : undefined) }
}

function hostName(text: string): string | undefined {
  if (isIP(text)) return text
  // People paste whole URLs, and host:port.
  const bare = text
    .replace(/^\w+:\/\//, '')
    .replace(/(:\d+)?\/?$/, '')
    .replace(/^\[(.*)\]$/, '$1')
  if (isIP(bare)) return bare
  const name = /^[\d.]+$/.test(bare) ? '' : domainToASCII(bare).replace(/\.$/, '')
  return /^(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*$/.test(name) ? name : undefined
}

export const host: Kind<string> = { placeholder: 'address', expected: 'an address such as 0.0.0.0', read: hostName }

export const hostList: Kind<string[]> = {
  placeholder: 'names',
  expected: 'names and addresses with commas between them, such as signalbox.lan,192.168.1.20',
  read(text) {
    const names = text
      .split(/[\s,;"']+/)
      .filter(Boolean)
      .map(hostName)
    return names.every((name) => name !== undefined) ? names : undefined
  },
}

function isAddressOrRange(text: string): boolean {
  const [, address = '', bits = '0'] = /^([^/%]+)(?:\/(\d+))?$/.exec(text) ?? []
  const family = isIP(address)
  return family !== 0 && Number(bits) <= (family === 4 ? 32 : 128)
}

export const addressRanges: Kind<string[]> = {
  placeholder: 'addresses',
  expected: 'addresses and CIDR ranges with commas between them, such as 127.0.0.1,192.168.1.8/30',
  read(text) {
    const entries = text.split(/[\s,;"']+/).filter(Boolean)
    const bare = entries.map((entry) => entry.replace(/^\[(.*)\]/, '$1'))
    return bare.every(isAddressOrRange) ? bare : undefined
  },
}

export const moduleList: Kind<string[]> = {
  placeholder: 'modules',
  expected: 'module paths or package names with commas between them',
  read(text) {
    const names = text.split(/[,\r\n]/).map((name) => name.replace(/^[\s"'“”‘’]+|[\s"'“”‘’]+$/g, ''))
    return [...new Set(names.filter(Boolean))]
  },
}

export const redisUrl: Kind<string> = {
  placeholder: 'url',
  expected: 'a URL such as redis+sentinel://one:26379,two:26379/mymaster or such as redis://localhost:6379',
  read(text) {
    const isPlain = /^rediss?:\/\/[^/]+(\/\d*)?(\?.*)?$/.test(text) && URL.canParse(text)
    const sentinels = /^rediss?\+sentinel:\/\/(?:[^/]*@)?([^/@]+)\/[^/?]+(\/\d*)?(\?.*)?$/.exec(text)?.[1]
    return isPlain ||
      sentinels
        ?.split(',')
        .every((address) => /^\S+$/.test(address.trim()) && URL.canParse(`redis://${address.trim()}`))
      ? text
      : undefined
  },
}
