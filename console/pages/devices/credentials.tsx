import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, me, path } from '../../client/api'
import type { Device } from '../../client/records'
import { SERVER_URL } from '../../client/server-url'
import { Card, Facts } from '../../ui/basics'
import { Button, DialogButton } from '../../ui/buttons'
import { CertificateFiles, type Issued } from '../../ui/downloads'
import { Field, Form } from '../../ui/form'
import { Secret, Snippet } from '../../ui/secrets'

export function HowToConnect({
  device: { id, dialect, dialectTopics, telemetryTopic, token },
}: {
  device: Device
}): VNode {
  const { urls = {}, usesBuiltInCa } = me.value?.server ?? {}
  const url = new URL(urls.mqtts ?? urls.mqtt ?? 'mqtt://localhost:1883')
  // The name that reached this page is a better guess than the server's own, which in a container is no use.
  if (!['localhost', '127.0.0.1'].includes(location.hostname)) url.hostname = location.hostname
  const needsCa = urls.mqtts && usesBuiltInCa
  const trust = needsCa ? ' --cafile ca.pem' : urls.mqtts ? ' --capath /etc/ssl/certs' : ''
  const secret = token ?? 'TOKEN'
  const login = `-h ${url.hostname} -p ${url.port}${trust} -u ${id} -P ${secret}`
  return (
    <>
      {token && <Secret label="Its token, shown this once" value={token} />}
      <p>
        It connects to <code>{url.href}</code> with the username <code>{id}</code> and its token as the password.{' '}
        {needsCa && (
          <>
            It must trust{' '}
            <a href={`${SERVER_URL}/ca.pem`} download="ca.pem">
              ca.pem
            </a>
            , and that address must be in SIGNALBOX_TLS_NAMES or be one of the server's own.
          </>
        )}
      </p>
      <Snippet label="See what it is sent" value={`mosquitto_sub ${login} -v -t '${dialectTopics.subscribe[0]}'`} />
      {telemetryTopic && (
        <Snippet
          label="Send a reading as it"
          value={`mosquitto_pub ${login} -t '${telemetryTopic.replace('/#', '').replaceAll('+', 'a')}' -m '{"temperature": 21.5}'`}
        />
      )}
      {dialect === 'neo' && (
        <Snippet
          label="Or run the agent as it"
          value={`signalbox agent --url ${url.href} --id ${id} --token ${secret}${needsCa ? ' --ca ca.pem' : ''} --simulate`}
        />
      )}
    </>
  )
}

export function Credentials({ device }: { device: Device }): VNode {
  const [token, setToken] = useState<string>()
  const [issued, setIssued] = useState<Issued>()
  const certificate = path`/devices/${device.id}/certificate`
  const replacing = device.certificate ? 'The present certificate stops working at once. Go on?' : undefined
  const renew = async (): Promise<void> =>
    setToken((await call<Device>('POST', path`/devices/${device.id}/token`)).token)
  return (
    <>
      <Card
        title="Token"
        actions={
          <Button confirm="The present token stops working at once. Go on?" onClick={renew}>
            New token
          </Button>
        }
      >
        <HowToConnect device={{ ...device, token }} />
      </Card>
      <Card title="Certificate">
        <Facts
          rows={[
            [
              'Fingerprint',
              device.certificate ? <code key="print">{device.certificate.fingerprint}</code> : 'It has none',
            ],
          ]}
        />
        {issued && <CertificateFiles issued={issued} />}
        <div class="actions">
          <Button confirm={replacing} onClick={async () => setIssued(await call('POST', certificate))}>
            Issue a certificate
          </Button>
          <DialogButton label="Register its own">
            {(close) => (
              <Form
                submit="Register"
                onSubmit={(values) => call('POST', certificate, { certificatePem: values.raw('pem') }).then(close)}
              >
                <Field label="The certificate (PEM), from AWS for example" name="pem" rows={8} required />
              </Form>
            )}
          </DialogButton>
          {device.certificate && (
            <Button kind="danger" confirm={replacing} onClick={() => call('DELETE', certificate)}>
              Withdraw
            </Button>
          )}
        </div>
      </Card>
    </>
  )
}
