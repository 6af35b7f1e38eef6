# frozen_string_literal: true

# pg_rbac with Rails.
module Rbac
  # A write that a policy has refused, or has made touch no row.
  class Forbidden < StandardError; end

  # Runs the block in one transaction as this user. Use it in jobs too.
  def self.acting_as(user_id)
    # A transactional test runs all of its requests in one transaction, where a seal would refuse the second.
    nested = connection.transaction_open?
    # If the app's own transactions could join this one, an ActiveRecord::Rollback in them would undo nothing.
    connection.transaction(requires_new: true, joinable: false) do
      closing = nested ? way_back : ['SELECT 1']
      run('SELECT rbac.act_as(?::text, seal => ?)', user_id&.to_s, !nested)
      yield
    rescue Exception # rubocop:disable Lint/RescueException
      closing = nil
      raise
    ensure
      connection.clear_query_cache
      # It fails if the block has swallowed a database error, where the commit would lose its writes in silence.
      run(*closing) if closing
    end
  end

  # The call that brings the present identity back.
  private_class_method def self.way_back
    who = JSON.parse(run('SELECT rbac.whoami()'))
    case who['kind']
    when 'key', 'impersonation' then raise "acting_as could not bring back the #{who['kind']} that is acting"
    when 'system' then ['SELECT rbac.act_as_system()']
    else ['SELECT rbac.act_as(?::text, scope => ?::text)', who['user_id'], who['scope']]
    end
  end

  # Makes the roles and the tables match config/rbac.yml. Until then, the role app cannot use a new table.
  def self.apply
    return unless primary?

    run('SELECT rbac.apply(?::text)', Rails.root.join('config/rbac.yml').read)
    connection.execute('GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO app')
    connection.execute('GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO app')
  end

  # The file describes the tables as the last migration leaves them.
  def self.apply_if_migrated
    connection.migration_context.needs_migration? ? warn('config/rbac.yml waits for pending migrations') : apply
  end

  def self.after(method, step)
    Module.new { define_method(method) { |*arguments| super(*arguments).tap { Rbac.public_send(step) } } }
  end

  # Of several databases, the primary is the one of that name, or else the first.
  private_class_method def self.primary?
    current = ActiveRecord::Base.connection_db_config
    names = ActiveRecord::Base.configurations.configs_for(env_name: current.env_name).map(&:name)
    current.name == 'primary' || (names.exclude?('primary') && current.name == names.first)
  end

  private_class_method def self.connection = ActiveRecord::Base.connection

  # The query cache knows nothing of identities. It would skip a repeated select_value, and serve the last user's
  # rows. So this uses execute, which is never cached, and clears the cache.
  private_class_method def self.run(*statement)
    connection.clear_query_cache
    connection.execute(ActiveRecord::Base.sanitize_sql(statement)).values.dig(0, 0)
  end

  # Include it in ApplicationController, which has to define current_user_id.
  module Controller
    extend ActiveSupport::Concern

    included do
      around_action do |_controller, action|
        Rbac.acting_as(current_user_id, &action)
      rescue ActiveRecord::StatementInvalid => e
        raise e.cause.is_a?(PG::InsufficientPrivilege) ? Forbidden : e
      rescue ActionView::Template::Error => e
        raise e.cause&.cause.is_a?(PG::InsufficientPrivilege) ? Forbidden : e
      end
      rescue_from(Forbidden) { head :forbidden }
    end
  end

  # Include it in ApplicationRecord. Without it, update! and destroy! succeed on a row that a policy skips.
  module Record
    private

    def _update_row(*)
      super.tap { |count| raise Forbidden if count.zero? }
    end

    def _delete_row
      super.tap { |count| raise Forbidden if count.zero? }
    end
  end
end
