/**
 * Compares what an audience got with what the publishers had acknowledged, and describes each difference. Each member
 * must get its messages in order, and together they must get them all.
 */
export function deliveryFaults({ name, members }, publishers) {
  const faults = []
  for (const publisher of publishers) {
    const seen = new Set()
    // A repeat at QoS 1 may go to another member, and come late there.
    const inOrder = new Set()
    const fault = (kind, number) => faults.push(`${kind}: message ${number} of ${publisher.name} to ${name}`)
    for (const { arrivals } of members) {
      let highest = 0
      for (const { from, number, qos } of arrivals) {
        if (from !== publisher.name) continue
        if (seen.has(number) && qos !== 1) fault('repeated', number)
        // What waited in line for a member that left goes to another, behind what that one has got meanwhile.
        if (number > highest || (qos === 0 && members.length > 1)) inOrder.add(number)
        seen.add(number)
        highest = Math.max(highest, number)
      }
    }
    for (const number of seen) if (!inOrder.has(number)) fault('out of order', number)
    for (const number of publisher.acknowledged) if (!seen.has(number)) fault('lost', number)
  }
  return faults
}

/** Each retained topic must hold its last acknowledged message, or a later one. */
export async function retainedFaults(server, publishers) {
  const client = await server.watch('load/#', { qos: 0 })
  // This queues behind the retained messages.
  await client.publish('load/read', '', { qos: 0 })
  await client.take('load/read')
  await client.end()
  const stored = new Map(client.received.map(({ topic, json }) => [topic, json.number]))
  return publishers
    .flatMap(({ retained }) => [...retained.values()])
    .filter(({ topic, number, yieldsTo = -1 }) => !(stored.get(topic) >= number || stored.get(topic) === yieldsTo))
    .map(({ topic, number }) => `lost: retained message ${number} on ${topic}, which holds ${stored.get(topic)}`)
}
