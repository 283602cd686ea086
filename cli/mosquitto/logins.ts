import { isDeepStrictEqual } from 'node:util'
import { grantsAny, type MqttPermissions } from '../../access/role-topics.js'
import { quote } from '../../common/text.js'
import { type Acl, readAclFile, rightsIn } from './acl-file.js'
import { type Config, isOn, type Option, type Section } from './config.js'
import { faultAt, type MosquittoFiles, type Place } from './files.js'
import { type Listener, reachable, wouldWiden } from './listeners.js'
import { type Password, readPasswordFile } from './password-file.js'
import { type Plugin, pluginsOf } from './plugins.js'

export interface Login extends Password {
  mqtt: MqttPermissions
  /** Whether the ACL file has lines for it. */
  hasOwnRules: boolean
}

export interface Logins {
  users: Login[]
  /** `isOpen` if every listener let them in. */
  anonymous?: { mqtt: MqttPermissions; isOpen: boolean; at: Place }
  /** Some got in with no ACL file over them. */
  lacksAcl: boolean
}

/** Who one listener lets in, and to what. */
interface Policy {
  passwords: Password[]
  acl: Acl | undefined
  aclAt: Option | undefined
  /** The line that lets anonymous clients in, if they are. */
  anonymousAt: Place | undefined
  isNameClientId: boolean
}

const CLOSED: Policy = {
  passwords: [],
  acl: undefined,
  aclAt: undefined,
  anonymousAt: undefined,
  isNameClientId: false,
}

/** An option that restricts in a way which cannot be kept, so that the listener's logins would gain by the import. */
function obstacleIn(listener: Section, plugins: Plugin[]): Option | undefined {
  const certificates = listener.peek('require_certificate')
  return (
    listener.peek('mount_point', 'psk_hint') ??
    (certificates && isOn(certificates) ? certificates : undefined) ??
    plugins.find(({ isUnknown }) => isUnknown)?.head
  )
}

function policyOf(files: MosquittoFiles, config: Config, { section, at }: Listener): Policy {
  const { general } = config
  const plugins = pluginsOf(config, section)
  const fileOptions = (name: string): Option[] =>
    [
      general.take(name),
      section.take(name),
      ...plugins.map((each) => (each.fileOption === name ? each.section.take(`plugin_opt_${name}`) : undefined)),
    ].filter((option) => option !== undefined)
  const [[passwordsAt, ...morePasswords], [aclAt, ...moreAcls]] = [
    fileOptions('password_file'),
    fileOptions('acl_file'),
  ]
  const allowing = section.take('allow_anonymous', 'listener_allow_anonymous') ?? general.take('allow_anonymous')
  const obstacle = obstacleIn(section, plugins) ?? morePasswords[0] ?? moreAcls[0]
  if (obstacle) {
    obstacle.isHandled = true
    files.remark(obstacle, `without this ${obstacle.name}, its listener's logins could do more, so they are left out`)
    return CLOSED
  }
  const isNameClientId = section.flag('use_username_as_clientid') ?? false
  const byDefault = !at && !passwordsAt ? { file: [...files.read][0] ?? '', line: 1 } : undefined
  const anonymousAt = allowing ? (isOn(allowing) ? allowing : undefined) : byDefault
  if (anonymousAt && !passwordsAt) {
    const reason = 'with no password_file, Mosquitto also let in any name with any password'
    files.remark(anonymousAt, `${reason}. Here such a client needs a user, or an empty login`)
  }
  return {
    passwords: passwordsAt ? readPasswordFile(files, files.mustFind(passwordsAt.value, passwordsAt)) : [],
    acl: aclAt && readAclFile(files, files.mustFind(aclAt.value, aclAt)),
    aclAt,
    anonymousAt: isNameClientId || general.peek('clientid_prefixes') ? undefined : anonymousAt,
    isNameClientId,
  }
}

function usersOf(files: MosquittoFiles, policies: Policy[]): Login[] {
  const users = new Map<string, Login>()
  for (const { passwords, acl, isNameClientId } of policies) {
    for (const password of passwords) {
      const { name, hash, at } = password
      const mqtt = rightsIn(acl, name, isNameClientId)
      const first = users.get(name) ?? { ...password, mqtt, hasOwnRules: acl?.users.has(name) ?? false }
      users.set(name, first)
      if (first.hash !== hash) files.remark(at, `${quote(name)} keeps the password of ${first.at.file}`)
      if (!isDeepStrictEqual(first.mqtt, mqtt))
        files.remark(
          at,
          `${quote(name)} has other rights on another listener, and gets those of the first with an acl_file`,
        )
    }
  }
  for (const [name, { at }] of policies.flatMap(({ acl }) => [...(acl?.users ?? [])]))
    if (!users.has(name)) files.remark(at, `${quote(name)} has no password here, so its topic lines are left out`)
  return [...users.values()]
}

function anonymousOf(files: MosquittoFiles, policies: Policy[], isWider: boolean): Logins['anonymous'] {
  const hasRules = ({ acl }: Policy): boolean => Object.values(acl?.anonymous ?? {}).some(grantsAny)
  const chosen = policies.find(({ anonymousAt }) => anonymousAt) ?? policies.find(hasRules)
  const at = chosen?.anonymousAt ?? chosen?.aclAt
  if (!chosen || !at) return undefined
  const mqtt = rightsIn(chosen.acl, undefined, false)
  const isOpen =
    !isWider &&
    policies.every(
      ({ anonymousAt, acl }) => anonymousAt && (!acl || isDeepStrictEqual(rightsIn(acl, undefined, false), mqtt)),
    )
  if (!isOpen && chosen.anonymousAt) {
    const reason =
      'not every listener let anonymous clients do this from anywhere, and SIGNALBOX_ANONYMOUS_ROLE opens all ports'
    files.remark(at, `${reason}. Set it to anonymous only if you want that`)
  }
  return { mqtt, isOpen, at }
}

/** With such a plugin on every listener, nothing is known of anyone's rights. */
function checkPlugins(config: Config, listeners: Listener[]): void {
  const unknown = listeners.map(({ section }) => pluginsOf(config, section).find(({ isUnknown }) => isUnknown))
  if (!unknown[0] || !unknown.every(Boolean)) return
  const advice = 'To import the rest, use a copy of the files without it, and check what each role then grants'
  throw faultAt(unknown[0].head, `this plugin may decide who gets in and to what, and cannot be read. ${advice}`)
}

/** A client chooses its id, and so its %c, which the prefix kept within bounds. */
function checkPrefixes({ general }: Config, policies: Policy[]): void {
  const prefixes = general.peek('clientid_prefixes')
  const grants = policies.flatMap(({ acl }) => (acl ? [...acl.patterns.publish, ...acl.patterns.subscribe] : []))
  if (prefixes && grants.some((filter) => filter.split('/').includes('%c')))
    throw faultAt(prefixes, "client ids are not limited here, so the ACL file's patterns with %c would grant more")
}

/** Merges the listeners' logins into the one set that Signalbox has. */
export function loginsOf(files: MosquittoFiles, config: Config, listeners: Listener[]): Logins {
  const open = reachable(listeners)
  checkPlugins(config, open)
  const policies = open.map((listener) => policyOf(files, config, listener))
  checkPrefixes(config, policies)
  policies.sort((a, b) => Number(!a.acl) - Number(!b.acl))
  for (const { section } of listeners.filter((listener) => !open.includes(listener))) {
    for (const option of section.takeAll('allow_anonymous', 'listener_allow_anonymous', 'password_file', 'acl_file'))
      files.remark(option, 'this held for this machine alone, and here it would hold for the network')
  }
  return {
    users: usersOf(files, policies),
    anonymous: anonymousOf(files, policies, wouldWiden(open)),
    lacksAcl: policies.some(({ acl, passwords, anonymousAt }) => !acl && (passwords.length > 0 || anonymousAt)),
  }
}
