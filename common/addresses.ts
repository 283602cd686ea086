/** A peer's address, without the prefix that IPv4 gets on an IPv6 socket. */
export function plainAddress(address: string | undefined): string {
  return address?.replace(/^::ffff:/, '') ?? 'unknown'
}
