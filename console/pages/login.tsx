import type { VNode } from 'preact'
import { logIn } from '../client/api'
import { Field, Form } from '../ui/form'

export function Login(): VNode {
  return (
    <main class="login">
      <h1 class="brand">
        <img src="./icon.svg" alt="" /> Signalbox
      </h1>
      <section class="card">
        <Form submit="Log in" onSubmit={(values) => logIn(values.raw('name'), values.raw('password'))}>
          <Field label="Name" name="name" value="admin" autocomplete="username" required />
          <Field
            label="Password or token"
            name="password"
            type="password"
            autocomplete="current-password"
            required
            hint="The admin token is in the file admin-token in the server's data folder."
          />
        </Form>
      </section>
    </main>
  )
}
