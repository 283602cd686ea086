import { setTimeout as sleep } from 'node:timers/promises'
import { parentPort, workerData } from 'node:worker_threads'
import { openHttp } from './http-client.js'

/* Asks for /health until it is told to stop, on a thread of its own: that of the load is busy with all the devices. */

const http = await openHttp(workerData.port)
let [slowest, isDone] = [0, false]
parentPort.once('message', () => {
  isDone = true
})
parentPort.postMessage('ready')
while (!isDone) {
  const start = performance.now()
  await http.request('GET', '/health')
  slowest = Math.max(slowest, performance.now() - start)
  await sleep(20)
}
http.close()
parentPort.postMessage(slowest)
