import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, path } from '../../client/api'
import { SERVER_URL } from '../../client/server-url'
import { Time } from '../../ui/basics'
import { Button } from '../../ui/buttons'
import { List } from '../../ui/list'
import { Secret } from '../../ui/secrets'

interface AccessKey {
  accessKeyId: string
  secretAccessKey?: string
  createdAt: string
}

export function AccessKeys({ user }: { user: string }): VNode {
  const route = path`/users/${user}/access-keys`
  const [made, setMade] = useState<AccessKey>()
  const remove = async (id: string): Promise<void> => {
    await call('DELETE', route + path`/${id}`)
    if (made?.accessKeyId === id) setMade(undefined)
  }
  return (
    <div class="stack">
      <p class="muted">
        With a key, AWS's SDKs and command line act as {user}. Their endpoint is <code>{SERVER_URL}</code>.
      </p>
      <List<AccessKey>
        route={route}
        empty="No access keys."
        keyOf={({ accessKeyId }) => accessKeyId}
        columns={{
          Key: ({ accessKeyId }) => <code>{accessKeyId}</code>,
          Added: ({ createdAt }) => <Time at={createdAt} />,
          '': ({ accessKeyId }) => (
            <Button
              kind="danger"
              confirm={`${accessKeyId} stops working at once. Go on?`}
              onClick={() => remove(accessKeyId)}
            >
              Delete
            </Button>
          ),
        }}
      />
      {made && (
        <Secret
          label="The new key, with its secret shown this once"
          value={`AWS_ACCESS_KEY_ID=${made.accessKeyId}\nAWS_SECRET_ACCESS_KEY=${made.secretAccessKey}`}
        />
      )}
      <div class="actions">
        <Button kind="primary" onClick={async () => setMade(await call('POST', route, {}))}>
          Add key
        </Button>
      </div>
    </div>
  )
}
