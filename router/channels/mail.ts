import { connect, type Socket } from 'node:net'
import { unescape as unescapeUrl } from 'node:querystring'
import { SECOND } from '../../common/clock.js'
import { messageOf, systemCodeOf } from '../../common/errors.js'
import { addressFault, checkedLookup } from '../webhooks/addresses.js'
import { type Answer, type Call, startOfAnswer } from '../webhooks/post.js'
import type { ChannelSettings } from './channel.js'
import type { Message } from './message.js'

const TIMEOUT_SECONDS = 30
const THIS_MACHINE = ['localhost', '127.0.0.1', '::1']

/** One attempt, over a socket of our own, so that the webhooks' rules for addresses hold. It never rejects. */
export async function sendMail(channel: ChannelSettings, message: Message, id: string, call: Call): Promise<Answer> {
  const { clock, signal, secrets = [] } = call
  const { createTransport } = await import('nodemailer')
  const url = new URL(channel.url)
  const host = url.hostname.replace(/^\[|\]$/g, '')
  const fault = addressFault(host)
  if (fault) return { status: null, error: fault, isFinal: true }
  const secure = url.protocol === 'smtps:'
  const auth = url.username ? { user: unescapeUrl(url.username), pass: unescapeUrl(url.password) } : undefined
  const port = Number(url.port) || (secure ? 465 : auth ? 587 : 25)
  // A password crosses the network only to a server that has proved itself. Without one, any TLS is better than none.
  const isStrict = channel.caPem !== undefined || ((secure || auth !== undefined) && !THIS_MACHINE.includes(host))
  const socket = connect({ host, port, lookup: checkedLookup(), signal })
  let cancelTimer = (): void => {}
  const broken = new Promise<never>((_, reject) => {
    socket.on('error', reject)
    cancelTimer = clock.after(TIMEOUT_SECONDS * SECOND, () =>
      reject(new Error(`No answer within ${TIMEOUT_SECONDS} seconds`)),
    )
  })
  const send = async (connection: Socket): Promise<Answer> => {
    await new Promise((resolve) => connection.once('connect', resolve))
    const tls = { rejectUnauthorized: isStrict, ca: channel.caPem }
    const transport = createTransport({
      host,
      port,
      secure,
      auth,
      connection,
      tls,
      requireTLS: isStrict,
      forceAuth: Boolean(auth),
    })
    const { response = '', rejected } = await transport.sendMail({
      ...{ from: channel.from, to: channel.to, subject: message.title, date: new Date(clock.now()) },
      text: [message.text, message.link ?? []].flat().join('\n\n'),
      // The same at each attempt, so that a mail program can tell a second copy.
      messageId: `<${id}@signalbox.invalid>`,
      headers: { 'Auto-Submitted': 'auto-generated' },
    })
    const answer = startOfAnswer(response, secrets)
    // Another attempt would reach the others twice.
    const error =
      rejected.length > 0 ? `The mail server refused ${rejected.join(', ')}, and took it for the others` : null
    return { status: Number.parseInt(response, 10), error, answer, isFinal: true }
  }
  try {
    return await Promise.race([send(socket), broken])
  } catch (error) {
    const { responseCode: status = null } = error as { responseCode?: number }
    const cause = startOfAnswer(messageOf(error).trim() || `${systemCodeOf(error)}`, secrets)
    return { status, error: cause, isFinal: (status ?? 0) >= 500 }
  } finally {
    cancelTimer()
    socket.destroy()
  }
}
