import type { Redis } from 'ioredis'
import { messageOf, SetupError } from '../../common/errors.js'
import { printable } from '../../common/text.js'
import { COMMAND_TIMEOUT_MS } from './connection.js'

/** Subscribes, and does so again after each reconnect. `onBack` is called then, since messages may have been missed. */
export async function keepSubscribed(redis: Redis, channel: string, onBack = (): void => {}): Promise<void> {
  await redis.subscribe(channel).catch((error) => {
    if (!messageOf(error).startsWith('NOPERM')) throw error
    const user = printable(redis.options.username || 'default')
    throw new SetupError(
      `The Redis user ${user} may not use Signalbox's channels. Allow them with: ACL SETUSER ${user} &signalbox:* +@pubsub`,
    )
  })
  const orReconnect = (ask: () => Promise<unknown>, onAnswer?: () => void): void => {
    const { stream } = redis
    ask().then(onAnswer, () => stream.destroy())
  }
  redis.on('ready', () => orReconnect(() => redis.subscribe(channel), onBack))
  // A connection that only listens would never notice that its link has gone silent.
  const keepPinging = (): void => {
    const pings = setInterval(() => orReconnect(() => redis.ping()), COMMAND_TIMEOUT_MS).unref()
    redis.once('close', () => clearInterval(pings))
  }
  redis.on('ready', keepPinging)
  keepPinging()
}
