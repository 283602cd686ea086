import { quote } from '../../common/text.js'
import type { Option } from './config.js'
import { faultAt } from './files.js'

/** What becomes of the options that nothing has carried over. */
const REASONS: [names: RegExp, reason: string][] = [
  [/^(persistence\w*|retained_persistence|autosave_\w+)$/, 'not needed: Signalbox always stores its state'],
  [/^(log_\w+|connection_messages|websockets_log_level)$/, 'Signalbox logs to its output, by SIGNALBOX_LOG_LEVEL'],
  [/^(pid_file|user)$/, 'not needed: this is up to the service manager'],
  [/^(cafile|capath)$/, "not needed: it adds nothing to the server's chain, and a device is known by its fingerprint"],
  [/^crlfile$/, 'no list of revoked certificates is read, so register none that is in it'],
  [/^(local_(username|password|clientid)|try_private)$/, 'not needed: a bridge is part of the server'],
  [/^bridge_capath$/, 'the bridge trusts the usual public CAs. For another, name it in bridge_cafile'],
  [/^bridge_insecure$/, "a bridge always checks the name in the other side's certificate"],
  [/^message_size_limit$/, 'the nearest setting is SIGNALBOX_MAX_PACKET_BYTES'],
  [/^max_connections$/, 'the nearest setting is SIGNALBOX_MAX_CONNECTIONS, for all ports together'],
  [/^global_max_clients$/, 'the nearest settings are SIGNALBOX_MAX_CONNECTIONS and SIGNALBOX_MAX_SESSIONS'],
  [/^max_topic_alias_broker$/, 'SIGNALBOX_MAX_TOPIC_ALIASES holds for both ways'],
  [/^enable_proxy_protocol$/, 'name the proxy in SIGNALBOX_TRUSTED_PROXIES'],
  [/^bind_interface$/, 'the port is not kept to this interface, unless you give its address as SIGNALBOX_HOST'],
  [/^websockets_origin$/, 'a page of any origin may connect here, if it has a login'],
  [/^tls_version$/, 'TLS 1.2 and 1.3 are both served'],
  [
    /^(max(imum)?_qos|retain_available|accept_protocol_versions|allow_zero_length_clientid)$/,
    'this is not limited here',
  ],
  [/^check_retain_source$/, 'a retained message stays when its publisher loses the right to its topic'],
  [/^clientid_prefixes$/, 'users may have any client id here, and anonymous clients stay shut out'],
  [/^include_dir$/, 'Mosquitto follows it only in the main file'],
  [
    /^(plugin_opt_)?((listener_)?allow_anonymous|password_file|acl_file)$/,
    'another line overrides it, or it is for no listener',
  ],
  [
    /^((global_)?plugin|plugin_(load|use|opt_\w+)|auth_plugin_deny_special_chars)$/,
    "Mosquitto's plugins do not run here",
  ],
]

/** Mosquitto would not start with such a name misspelt, and a later one may have it, to take rights away. */
const ABOUT_RIGHTS =
  /acl|passw|pw_?file|anon|auth|allow|deny|per_?listener|include|cert|plugin|psk|mount|prefix|user|access|secur|restrict/i

/** The other options of 2.0 and 2.1 that have such a name. Each is dealt with where it counts, or limits nobody. */
const KNOWN = new RegExp(
  '^(allow_duplicate_messages|(listener_)?auto_id_prefix|bridge_(certfile|psk|insecure|tcp_user_timeout|tls_use_os_certs)|' +
    'certfile|disable_client_cert_date_checks|mount_point|(remote_)?(password|username)|psk_(file|hint)|' +
    'require_certificate|use_(identity|subject)_as_username|use_username_as_clientid)$',
)

/** Why an option was not carried over. Throws if the import could grant more without it. */
export function reasonFor(option: Option): string {
  const { name } = option
  const known = REASONS.find(([names]) => names.test(name))
  if (known) return `${name}: ${known[1]}`
  // Up to the first character that no option has, since a password may follow.
  const [shown = ''] = /^\W*[\w-]+=?/.exec(name) ?? []
  if (ABOUT_RIGHTS.test(shown) && !KNOWN.test(name))
    throw faultAt(option, `Mosquitto has no option ${quote(shown)} up to 2.1, and it may be meant to limit rights`)
  return /^[a-z][a-z\d_.]*$/.test(name) ? `${name}: Signalbox has no such option` : 'this line is not understood'
}
