import type { VNode } from 'preact'
import type { Command } from '../../client/records'
import { Facts, rowsOf } from '../../ui/basics'
import { duration } from '../../ui/words'

const COMPLETES_ON = {
  result: "the device's result",
  ack: "the device's acknowledgment",
  delivery: 'delivery',
}

/** The options that every command has are put in words. Any others keep the API's names. */
export function CommandDetails({ command: { commandId, attempts, options, metadata } }: { command: Command }): VNode {
  const {
    timeout,
    completeWithin,
    expireAfter,
    completeOn,
    ackRequired: _,
    priority,
    for: seconds,
    ...others
  } = options
  return (
    <Facts
      rows={[
        ['Id', <code key="id">{commandId}</code>],
        ['Attempts', attempts],
        ['Priority', priority],
        ['Delivery within', expireAfter === null ? 'no limit' : duration(expireAfter)],
        ['Answer within', duration(timeout)],
        ['Result within', duration(completeWithin)],
        ['Completes on', COMPLETES_ON[completeOn]],
        ...rowsOf({ ...(typeof seconds === 'number' && { For: duration(seconds) }), ...others }),
        ...rowsOf(metadata, 'metadata.'),
      ]}
    />
  )
}
