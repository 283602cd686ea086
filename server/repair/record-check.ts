import { isUtf8 } from 'node:buffer'
import { createPrivateKey, X509Certificate } from 'node:crypto'
import { unpackEnvelope } from '../../broker/delivery/envelope.js'
import { unpackRetained } from '../../broker/delivery/retained-record.js'
import { isQueueKey } from '../../broker/sessions/session-keys.js'
import { PROBE_KEY } from '../../persistence/probe.js'
import { checkHistoryRecord } from '../../router/telemetry/history-records.js'

/** Whether a record reads as one of its kind. A message's payload may be any bytes, so damage to one does not show. */
export function isSoundRecord(key: string, value: Buffer): boolean {
  try {
    check(key, value)
    return true
  } catch {
    return false
  }
}

function check(key: string, value: Buffer): void {
  if (key.startsWith('retained/')) unpackRetained(value)
  else if (key.startsWith('history-')) checkHistoryRecord(key, value)
  else if (key.startsWith('payload/')) unpackEnvelope(value, 0)
  // A queue's entry of up to one byte is a mark.
  else if (key.startsWith('mqtt/') && isQueueKey(key)) value.length > 1 && unpackEnvelope(value, 0)
  else if (key === 'meta/signing-key') createPrivateKey(value)
  else if (!key.startsWith(PROBE_KEY)) checkText(key, value)
}

function checkText(key: string, value: Buffer): void {
  const text = value.toString()
  if (!isUtf8(value) || value.some((byte) => byte < 0x20)) throw new Error('It is not text')
  if (/^(\{"|\[[{"[])|["\d\]}e]\}$/.test(text) || key.startsWith('\x1f')) JSON.parse(text)
  if (key === 'position' || key === 'meta/format') BigInt(text)
  if (!/^tls\/(authority|server)/.test(key)) return
  const pair = JSON.parse(text)
  if (!new X509Certificate(pair.cert).checkPrivateKey(createPrivateKey(pair.key))) throw new Error('It is no pair')
}
