import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/**
 * A loopback proxy. `fault` sees each chunk on its way to the target, and may answer `cut`, which closes that
 * connection, or `stall`, after which it stays open and carries nothing.
 */
export async function startLink(t, targetPort) {
  const pairs = new Set()
  const link = {
    fault: () => undefined,
    cutAll() {
      for (const { cut } of pairs) cut()
    },
    holdRepliesUntil(event) {
      for (const { far } of pairs) event.then(far.pause().resume.bind(far))
    },
  }
  const proxy = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: targetPort, host: '127.0.0.1', noDelay: true })
    const pair = {
      far,
      cut() {
        pairs.delete(pair)
        near.destroy()
        far.destroy()
      },
    }
    pairs.add(pair)
    for (const socket of [near, far]) socket.on('error', pair.cut).on('close', pair.cut)
    far.on('data', (chunk) => pair.isStalled || near.write(chunk))
    near.on('data', (chunk) => {
      const fault = link.fault(chunk.toString('latin1'))
      if (fault === 'stall') pair.isStalled = true
      if (fault === 'cut') pair.cut()
      else if (!pair.isStalled) far.write(chunk)
    })
  })
  await once(proxy.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    proxy.close()
    link.cutAll()
  })
  return Object.assign(link, { port: proxy.address().port })
}
