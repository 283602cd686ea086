import type { Server, TLSSocket } from 'node:tls'
import type { ServerCertificate } from '../../access/certificates/server-certificate.js'
import type { RefusedLogins } from '../../broker/inspection/refused-logins.js'
import { asksForMqtt } from '../../broker/listeners/mqtt-servers.js'
import { plainAddress } from '../../common/addresses.js'
import type { Drops } from '../../common/drops.js'
import { quote } from '../../common/text.js'
import { tcpSocketOf } from './peers.js'

const PLAIN_TEXT = /WRONG_VERSION_NUMBER|HTTP_REQUEST|UNKNOWN_PROTOCOL|PACKET_LENGTH_TOO_LONG|RECORD_TOO_SMALL/
const TOO_OLD = /UNSUPPORTED_PROTOCOL|VERSION_TOO_LOW|NO_SHARED_CIPHER|NO_SHARED_SIGNATURE/

/** A client that rejects the certificate tells the server little, so the log gives the likely fixes. */
export function explainTlsFailures(
  server: Server,
  scheme: string,
  certificate: ServerCertificate,
  drops: Drops,
  refusedLogins: RefusedLogins,
): void {
  const distrust = (): string =>
    `The client must trust this server's CA (/ca.pem) and dial one of ${certificate.names.join(', ')}. ` +
    'If it dials another name or address, add that to SIGNALBOX_TLS_NAMES'

  function fixFor(code: string): string {
    if (PLAIN_TEXT.test(code)) return `It sent plain text to the ${scheme} port. Use ${scheme}://, or the plain port`
    if (TOO_OLD.test(code))
      return "It needs TLS 1.2 or later, with a cipher for the server's key (ECDHE with ECDSA or RSA from the built-in CA)"
    if (code.includes('APPLICATION_PROTOCOL')) return 'It offers no ALPN protocol that this port speaks'
    if (code.includes('EXPIRED')) return "It finds the certificate expired. Check both sides' clocks"
    if (code === 'ECONNRESET') return `It hung up, or took too long. If it rejected the certificate: ${distrust()}`
    return distrust()
  }

  function report(socket: TLSSocket, cause: string, fix: string): void {
    const { servername } = socket
    const misnamed = servername && !certificate.covers(servername) ? ` It dialled ${quote(servername)}.` : ''
    const address = plainAddress(tcpSocketOf(socket).remoteAddress)
    drops.record('tls_failed', { address, cause }, `A TLS handshake failed.${misnamed} ${fix}`)
    refusedLogins.noteHandshake({ address, transport: scheme }, `The TLS handshake failed (${cause}).${misnamed}`, fix)
  }

  server.on('tlsClientError', (error: NodeJS.ErrnoException, socket) => {
    report(socket, error.code ?? error.message, fixFor(error.code ?? ''))
    socket.destroy()
  })
  // Some clients check the name only after the handshake, and then just hang up. Browsers open spare connections.
  server.on('secureConnection', (socket) => {
    if (scheme !== 'mqtts' && !asksForMqtt(socket)) return
    socket.once('close', () => socket.bytesRead === 0 && report(socket, 'closed without a word', distrust()))
  })
}
