# frozen_string_literal: true

# pg_rbac with Rails.
module Rbac
  # A write that a policy has refused, or has made touch no row.
  class Forbidden < StandardError; end

  # Runs the block in one transaction as this user. Use it in jobs too.
  def self.acting_as(user_id)
    connection = ActiveRecord::Base.connection
    # A transactional test runs all of its requests in one transaction, where a seal would refuse the second.
    call = ['SELECT rbac.act_as(?::text, seal => ?)', user_id&.to_s, !connection.transaction_open?]
    connection.transaction(requires_new: true) do
      # The query cache knows nothing of identities. It would skip a repeated select_value, and serve the last
      # user's rows. So this uses execute, which is never cached, and clears the cache on both sides.
      connection.clear_query_cache
      connection.execute(ActiveRecord::Base.sanitize_sql(call))
      yield
    ensure
      connection.clear_query_cache
    end
  end

  # Makes the roles and the tables match config/rbac.yml.
  def self.apply
    model = Rails.root.join('config/rbac.yml').read
    ActiveRecord::Base.connection.execute(ActiveRecord::Base.sanitize_sql(['SELECT rbac.apply(?::text)', model]))
  end

  # Include it in ApplicationController, which has to define current_user_id.
  module Controller
    extend ActiveSupport::Concern

    included do
      around_action do |_controller, action|
        Rbac.acting_as(current_user_id, &action)
      rescue ActiveRecord::StatementInvalid => e
        raise e.cause.is_a?(PG::InsufficientPrivilege) ? Forbidden : e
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
