import { createServer } from 'node:net'
import { Aedes } from 'aedes'

/* Aedes as it comes: no logins, and everything in memory. */

const aedes = await Aedes.createBroker()
const mqtt = createServer({ noDelay: true }, aedes.handle)
mqtt.listen({ port: 0, host: '127.0.0.1', backlog: 4096 }, () => process.send({ mqtt: mqtt.address().port }))
