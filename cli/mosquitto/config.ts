import { quote } from '../../common/text.js'
import { faultAt, firstWord, type MosquittoFiles, type Place } from './files.js'

export interface Option extends Place {
  name: string
  value: string
  /** Carried over, or already remarked on. */
  isHandled?: boolean
}

/** The options of the whole broker, or of one listener, bridge or plugin. */
export class Section {
  readonly options: Option[] = []

  /** The last of that name counts. */
  peek(...names: string[]): Option | undefined {
    return this.options.findLast(({ name }) => names.includes(name))
  }

  take(...names: string[]): Option | undefined {
    const option = this.peek(...names)
    if (option) option.isHandled = true
    return option
  }

  takeAll(...names: string[]): Option[] {
    const options = this.options.filter(({ name }) => names.includes(name))
    for (const option of options) option.isHandled = true
    return options
  }

  flag(name: string): boolean | undefined {
    const option = this.take(name)
    return option && isOn(option)
  }
}

export interface Config {
  general: Section
  /** With none, Mosquitto listens on this machine alone. */
  listeners: Section[]
  /** What is set for a listener before any `listener` line. It counts only if no such line comes, or with `port`. */
  defaultListener: Section
  bridges: Section[]
  plugins: Section[]
  all: Option[]
}

const SECURITY = /^(allow_anonymous|password_file|acl_file|psk_file)$/
const LISTENER = new RegExp(
  '^(protocol|cafile|capath|certfile|keyfile|crlfile|require_certificate|psk_hint|mount_point|max_connections|' +
    'bind_interface|socket_domain|websockets_origin|' +
    'listener_allow_anonymous|plugin_use|use_(identity|subject)_as_username|use_username_as_clientid)$',
)
const BRIDGE = /^(address(es)?|topic|(remote_)?(username|password|clientid)|start_type|bridge_\w+)$/

/** Mosquitto still takes the names that plugins had when they could only check logins. */
function presentName(name: string): string {
  return name === 'auth_plugin' ? 'plugin' : name.replace(/^auth_opt_/, 'plugin_opt_')
}

export function isOn(option: Option): boolean {
  const [word] = firstWord(option.value)
  if (['true', '1', 'false', '0'].includes(word)) return word === 'true' || word === '1'
  throw faultAt(option, `${option.name} must be true or false, not ${quote(word)}`)
}

/** The words of a value, up to a comment. */
export function wordsOf({ value }: Option): string[] {
  return value.replace(/[ \t]#.*/, '').split(/[ \t]+/)
}

/** Reads mosquitto.conf and the files that it includes. */
export function readConfig(files: MosquittoFiles, main: string): Config {
  const [general, defaultListener] = [new Section(), new Section()]
  const config: Config = { general, defaultListener, listeners: [], bridges: [], plugins: [], all: [] }
  let isPerListener = false

  function begin(list: Section[]): Section {
    const section = new Section()
    list.push(section)
    return section
  }

  function loadedAs(use: Option): Section | undefined {
    const isNamed = (head: Option): boolean => head.name === 'plugin_load' && wordsOf(head)[0] === wordsOf(use)[0]
    return config.plugins.find(({ options }) => options.some(isNamed))
  }

  function read(file: string): void {
    // Each file starts outside any section.
    let listener = defaultListener
    let bridge = general
    let plugin = general

    function sectionOf(option: Option): Section {
      const { name } = option
      if (name === 'listener') listener = begin(config.listeners)
      if (name === 'port' || name === 'bind_address') {
        listener = defaultListener
        if (!config.listeners.includes(listener)) config.listeners.push(listener)
      }
      if (name === 'connection') bridge = begin(config.bridges)
      if (/^((global_)?plugin|plugin_load)$/.test(name)) {
        plugin = begin(config.plugins)
        if (name !== 'plugin_load')
          (isPerListener && name !== 'global_plugin' ? listener : general).options.push(option)
        return plugin
      }
      if (name === 'plugin_use') plugin = loadedAs(option) ?? general
      if (name.startsWith('plugin_opt_')) {
        if (plugin === general) throw faultAt(option, 'this option of a plugin follows no plugin in its file')
        return plugin
      }
      if (name === 'connection' || BRIDGE.test(name)) return bridge
      const isOwn = ['listener', 'port', 'bind_address'].includes(name) || LISTENER.test(name)
      return isOwn || (isPerListener && SECURITY.test(name)) ? listener : general
    }

    for (const { text, ...place } of files.lines(file)) {
      const [name, value] = firstWord(text)
      const option: Option = { ...place, name: presentName(name), value }
      config.all.push(option)
      sectionOf(option).options.push(option)
      if (name === 'per_listener_settings') {
        if (!isPerListener && isOn(option) && general.options.some((each) => SECURITY.test(each.name)))
          throw faultAt(option, 'per_listener_settings must come before the options for logins')
        isPerListener ||= isOn(option)
        option.isHandled = true
      }
      if (name !== 'include_dir' || file !== main) continue
      option.isHandled = true
      for (const each of files.configsIn(files.mustFind(value, option))) read(each)
    }
  }

  read(main)
  return config
}
