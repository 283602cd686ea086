import { setTimeout as sleep } from 'node:timers/promises'
import { parentPort, workerData } from 'node:worker_threads'
import { encodeSized, LoadClient } from './mqtt-client.js'

/* On a thread of its own, so that it times the server and not the load. */

const { port, ...login } = workerData
const client = await LoadClient.connect(port, login)
await client.subscribe('load/echo', 0)
let [slowest, isRunning] = [0, true]
parentPort.once('message', () => {
  isRunning = false
})
parentPort.postMessage('ready')
while (isRunning) {
  const sentAt = performance.now()
  await new Promise((resolve) => {
    client.onMessage = resolve
    client.publish(encodeSized('load/echo'), Buffer.alloc(8), 0)
  })
  slowest = Math.max(slowest, performance.now() - sentAt)
  await sleep(20)
}
parentPort.postMessage(slowest)
